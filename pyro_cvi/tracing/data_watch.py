"""Find the data that a program combines with its parameters before any latent meets it.

The graph holds only the results, which change at every step as the parameters do. Whether the data
has changed too can be told only from the data itself.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_cvi.tracing.graph import leaves
from pyro_cvi.tracing.operations import Function
from pyro_cvi.tracing.symbolic import Symbolic


def _plain_tensors(nest: Any) -> list[Tensor]:
    """Return the tensors in nested containers that are not symbolic."""
    return [
        leaf for leaf in leaves(nest) if isinstance(leaf, Tensor) and not isinstance(leaf, Symbolic)
    ]


class DataWatch(TorchFunctionMode):
    """A torch mode that collects in ``inputs`` the parameters and every tensor combined with one.

    Tensors that are computed from parameters are followed, but not collected.
    """

    def __init__(self) -> None:
        super().__init__()
        # By identity. Each entry keeps its tensor alive, so that the identity is not reused.
        self.inputs: dict[int, Tensor] = {}
        self._derived: dict[int, Tensor] = {}

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        """Run the call, and collect its operands if one is a parameter or is derived from one."""
        result = func(*args, **(kwargs or {}))
        results = tuple(result) if isinstance(result, (tuple, list)) else (result,)
        if not any(isinstance(part, Tensor) for part in results):
            return result
        operands = _plain_tensors((tuple(args), kwargs or {}))
        if any(tensor.requires_grad or id(tensor) in self._derived for tensor in operands):
            for tensor in operands:
                if id(tensor) not in self._derived:
                    self.inputs[id(tensor)] = tensor
            self._derived.update((id(tensor), tensor) for tensor in _plain_tensors(results))
        return result
