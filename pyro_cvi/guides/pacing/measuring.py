"""Count the work of SVI's own step, which may hold far more than a trace shows, as an encoder."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_cvi.tracing.operations import Function, functions
from pyro_cvi.utils import work

_PRODUCTS = functions("matmul __matmul__ mm bmm linear")
_CONVOLUTIONS = functions("conv1d conv2d conv3d")
_FACTORIZATIONS = functions("cholesky cholesky_ex solve_triangular solve inv")
_VIEWS = functions("expand reshape view unsqueeze squeeze broadcast_tensors detach")
# With the backward pass, a call that has a gradient costs this many times as much.
_WITH_GRADIENT = 2.5


class OperationCounter(TorchFunctionMode):
    """Adds up the operations of the torch calls within its context. See ``utils/work.py``."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = 0.0

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        first = result[0] if isinstance(result, tuple) and result else result
        if isinstance(first, Tensor):
            sizes = [arg.numel() for arg in args if isinstance(arg, Tensor)]
            elements = 0 if func in _VIEWS else max([first.numel(), *sizes[:1]])
            cost = work.operations(1, elements, first.numel() * _terms_per_element(func, args))
            self.operations += cost * (_WITH_GRADIENT if first.requires_grad else 1)
        return result


def _terms_per_element(func: Function, args: Sequence[Any]) -> int:
    """The multiplications behind each element of a product's result, or zero for another call."""
    if func in _CONVOLUTIONS and len(args) > 1:
        return int(args[1].shape[1:].numel())
    if (func in _PRODUCTS or func in _FACTORIZATIONS) and args and args[0].dim():
        return int(args[0].shape[-1])
    return 0
