"""What the last step leaves for the next: its plan and its estimate, if they still hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.planning.plan import Plan
from pyro_cvi.tracing.signature import Signature, signature_of
from pyro_cvi.tracing.snapshot import Snapshot
from pyro_cvi.tracing.trace import Trace


@dataclass(frozen=True)
class _Kept:
    signature: Signature
    estimate: Estimate
    parameters: Snapshot  # of the guide, as they were written


class Memory:
    def __init__(self) -> None:
        self.kept: _Kept | None = None
        self.seen: Signature | None = None  # of the last trace, unless that is a minibatch
        self.has_changed = False

    def plan(self, trace: Trace, options: Any) -> Plan | None:
        """Look at a new trace, and give it the kept plan if that serves."""
        plan = self._matching_plan(trace, options)
        if trace.program.ranks.any(plan is None) or plan is None:
            return None
        # The plan's nodes are its own trace's, but the guide's sites are read from this run.
        plan.trace = replace(plan.trace, program=trace.program, random=trace.random)
        return plan

    def _matching_plan(self, trace: Trace, options: Any) -> Plan | None:
        kept, self.seen, self.has_changed = self.kept, None, False
        if trace.is_batch:
            return None
        seen = signature_of(trace)
        seen.structure.append(options)
        if kept is None or not kept.signature.matches(seen):
            self.seen, self.has_changed = seen.frozen(), kept is not None
            return None
        self.seen, plan = kept.signature, kept.estimate.plan
        return plan if trace.is_all_data and plan.trace.is_all_data else None

    def estimate(self, plan: Plan, parameters: Sequence[Tensor]) -> Estimate | None:
        """The kept one, with all that it has computed, unless the user has moved a parameter."""
        if self.kept is None or self.kept.estimate.plan is not plan or plan.sampled_blocks:
            return None
        unmoved = self.kept.parameters.matches(parameters)
        return self.kept.estimate if plan.ranks.all(unmoved) else None

    def keep(self, estimate: Estimate, parameters: Sequence[Tensor] | None) -> None:
        """``parameters`` are None if they could not take the whole of q."""
        if self.seen is None or parameters is None or estimate.plan.trace.is_batch:
            self.kept = None
        else:
            self.kept = _Kept(self.seen, estimate, Snapshot(parameters))
