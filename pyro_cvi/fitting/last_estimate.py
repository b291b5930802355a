"""The last step's estimate, with all that it has computed, for as long as it still holds."""

from collections.abc import Sequence

from torch import Tensor

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.snapshot import Snapshot


class LastEstimate:
    """Keeps an estimate with a copy of the guide's parameters, so the next step can reuse it."""

    def __init__(self) -> None:
        self._kept: tuple[ElboEstimate, Snapshot] | None = None

    def estimate(self, plan: Plan, parameters: Sequence[Tensor]) -> ElboEstimate | None:
        """Return the kept estimate, or None if it cannot serve.

        It serves if it is of this very plan, the plan draws nothing, and the guide's ``parameters``
        are unchanged on all ranks.
        """
        if self._kept is None or self._kept[0].plan is not plan or plan.sampled_blocks:
            return None
        estimate, written = self._kept
        return estimate if plan.ranks.all(written.matches(parameters)) else None

    def keep(self, estimate: ElboEstimate, parameters: Sequence[Tensor] | None) -> None:
        """Keep the estimate, unless the next step is bound to have another plan or another q.

        ``parameters`` are the guide's, or None if they could not take the whole of q.
        """
        trace = estimate.plan.trace
        if parameters is None or trace.is_batch or not trace.is_all_data:
            self._kept = None
        else:
            self._kept = estimate, Snapshot(parameters)
