"""An estimate whose q was written to the guide, for as long as the guide still holds that q."""

from torch import Tensor

from pyro_cvi.fitting.adapter import GuideAdapter
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.snapshot import Snapshot


def _identities(tensors: list[Tensor]) -> list[tuple[int, bool]]:
    return [(id(tensor), tensor.requires_grad) for tensor in tensors]


class Written:
    """Make one just after ``adapter.keep(estimate)``."""

    def __init__(self, adapter: GuideAdapter, estimate: ElboEstimate) -> None:
        self.estimate = estimate
        self._parameters = adapter.parameters_of_q(estimate.plan)  # alive, to keep their ids
        self._identities = _identities(self._parameters)
        self._values = Snapshot(self._parameters)

    def is_held(self, adapter: GuideAdapter) -> bool:
        """Whether nothing has moved, replaced or frozen a parameter of q since."""
        parameters = adapter.parameters_of_q(self.estimate.plan)
        return _identities(parameters) == self._identities and self._values.matches(parameters)
