"""Spell compound torch functions in the few operations that the analysis has rules for.

A rewrite takes the arguments of the original call and computes the same value, or returns
``NotImplemented`` to have the call recorded as it is.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.tracing.links import is_positive
from pyro_cvi.tracing.operations import Function, functions
from pyro_cvi.utils.numerics import broadcast_shapes

REWRITES: dict[Function, Function] = {}


def _rewrites(*originals: str | Function) -> Function:
    """Return a decorator that registers a rewrite for torch functions, given as such or by name.

    Keywords that are None are dropped. A call with any other keyword that the rewrite does not take
    is recorded as it is.
    """

    def register(rewrite: Function) -> Function:
        code = rewrite.__code__
        named = set(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])

        def checked(*args: Any, **kwargs: Any) -> Any:
            given = {key: value for key, value in kwargs.items() if value is not None}
            return rewrite(*args, **given) if given.keys() <= named else NotImplemented

        for original in originals:
            funcs = functions(original) if isinstance(original, str) else [original]
            for func in funcs:
                REWRITES[func] = checked
        return rewrite

    return register


@_rewrites("broadcast_tensors")
def _broadcast_tensors(*tensors: Tensor) -> Any:
    """Expand each tensor separately, so that data does not seem to depend on a latent beside it."""
    shape = broadcast_shapes(*(tensor.shape for tensor in tensors))
    return tuple(tensor if tensor.shape == shape else tensor.expand(shape) for tensor in tensors)


@_rewrites("expand_as")
def _expand_as(input: Tensor, other: Tensor) -> Any:
    return input.expand(other.shape)


@_rewrites("view_as reshape_as")
def _reshape_as(input: Tensor, other: Tensor) -> Any:
    return input.reshape(other.shape)


@_rewrites("unbind")
def _unbind(input: Tensor, dim: int = 0) -> Any:
    return tuple(input.select(dim, position) for position in range(input.shape[dim]))


@_rewrites("linear")
def _linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
    product = input @ (weight.mT if weight.dim() > 1 else weight)
    return product if bias is None else product + bias


@_rewrites("addmm addmv")
def _add_product(input: Tensor, left: Tensor, right: Tensor, /) -> Any:
    return input + left @ right


@_rewrites("inner")
def _inner(input: Tensor, other: Tensor) -> Any:
    """Spell an inner product with a vector or a matrix as a matrix product."""
    if input.dim() == 0 or other.dim() not in (1, 2):
        return NotImplemented
    return _linear(input, other)


@_rewrites(torch.tensordot)
def _tensordot(a: Tensor, b: Tensor, dims: Any = 2) -> Any:
    """Spell ``tensordot`` as an einsum, in which each pair of contracted axes shares a letter."""
    if isinstance(dims, int):
        dims = (range(a.dim() - dims, a.dim()), range(dims))
    elif isinstance(dims, Tensor) or not all(hasattr(axes, "__len__") for axes in dims):
        return NotImplemented
    left = [chr(ord("a") + axis) for axis in range(a.dim())]
    right = [chr(ord("A") + axis) for axis in range(b.dim())]
    for left_axis, right_axis in zip(*dims, strict=True):
        right[right_axis] = left[left_axis]
    free = [letter for letter in left + right if (letter in left) != (letter in right)]
    return torch.einsum(f"{''.join(left)},{''.join(right)}->{''.join(free)}", a, b)


@_rewrites("mean")
def _mean(input: Tensor, dim: Any = None, keepdim: bool = False) -> Any:
    total = input.sum(tuple(range(input.dim())) if dim is None else dim, keepdim)
    return total / (input.numel() // max(1, total.numel()))


@_rewrites("diff")
def _diff(input: Tensor, n: int = 1, dim: int = -1, *ends: Tensor) -> Any:
    """Spell differences as subtractions of shifted slices, unless values are added at the ends."""
    if ends:
        return NotImplemented
    for _ in range(n):
        length = input.shape[dim] - 1
        input = input.narrow(dim, 1, length) - input.narrow(dim, 0, length)
    return input


@_rewrites(functional.embedding)
def _embedding(
    input: Tensor,
    weight: Tensor,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Any:
    """Spell an embedding as indexing. The other arguments do not affect its value."""
    return weight[input]


@_rewrites(functional.one_hot)
def _one_hot(tensor: Tensor, num_classes: int = -1) -> Any:
    """Spell ``one_hot`` as a comparison, unless the number of classes depends on the values."""
    if num_classes < 0:
        return NotImplemented
    return (tensor.unsqueeze(-1) == torch.arange(num_classes, device=tensor.device)).long()


@_rewrites(Tensor.where)
def _where(input: Tensor, condition: Tensor, other: Any) -> Any:
    return torch.where(condition, input, other)


@_rewrites("masked_fill")
def _masked_fill(input: Tensor, mask: Tensor, value: Any) -> Any:
    return torch.where(mask, value, input) if input.is_floating_point() else NotImplemented


@_rewrites("max")
def _max(input: Tensor, other: Any = None, *rest: Any) -> Any:
    """Spell the ``max`` of two tensors as ``maximum``, and leave a reduction as it is."""
    if isinstance(other, Tensor) and not rest:
        return torch.maximum(input, other)
    return NotImplemented


@_rewrites("min")
def _min(input: Tensor, other: Any = None, *rest: Any) -> Any:
    """Spell the ``min`` of two tensors as ``minimum``, and leave a reduction as it is."""
    if isinstance(other, Tensor) and not rest:
        return torch.minimum(input, other)
    return NotImplemented


@_rewrites(functional.binary_cross_entropy_with_logits)
def _cross_entropy(
    input: Tensor, target: Tensor, weight: Tensor | None = None, reduction: str = "mean"
) -> Any:
    """Spell the cross-entropy of logits a and targets y as (1 - y) a - log sigmoid(a)."""
    if input.shape != target.shape or reduction not in ("none", "sum", "mean"):
        return NotImplemented
    losses = (1 - target) * input - functional.logsigmoid(input)
    if weight is not None:
        losses = losses * weight
    if reduction == "none":
        return losses
    return losses.sum() if reduction == "sum" else losses.mean()


@_rewrites("sign")
def _sign(input: Tensor) -> Any:
    """Return constant ones as the sign of a tensor that is known to be positive.

    Torch's cdf of a transformed distribution asks for the sign of each scale.
    """
    node = getattr(input, "node", None)
    if node is None or not is_positive(node):
        return NotImplemented
    return torch.ones((), dtype=input.dtype, device=input.device).expand(input.shape)


@_rewrites(functional.batch_norm)
def _batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Any:
    """In training, update the running statistics now and record the call without them.

    Training only writes those statistics. One run of the model should do that once, and a replay of
    the graph should not do it again.
    """
    if not training or running_mean is None:
        return NotImplemented
    with torch.no_grad():
        value = getattr(input, "concrete", input)
        functional.batch_norm(value, running_mean, running_var, None, None, True, momentum, eps)
    return functional.batch_norm(input, None, None, weight, bias, True, momentum, eps)


def _sign_test(outcome: bool) -> Function:
    """Return a rewrite that gives ``outcome`` for comparing a known positive tensor with zero.

    Densities on the half-line compare their value with zero, and for exp(u) the outcome is known.
    """

    def rewrite(input: Tensor, other: Any) -> Any:
        node = getattr(input, "node", None)
        if node is None or isinstance(other, Tensor) or other != 0 or not is_positive(node):
            return NotImplemented
        return torch.full(input.shape, outcome, device=input.device)

    return rewrite


_rewrites("gt ge __gt__ __ge__")(_sign_test(True))
_rewrites("lt le __lt__ __le__")(_sign_test(False))
