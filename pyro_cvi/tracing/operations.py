"""What each torch function means. A function that is not listed here has no algebraic meaning.

Functions are matched by identity and their arguments by signature, so an unknown keyword
(``alpha=``, ``rounding_mode=``) loses the algebraic meaning instead of being ignored.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pyro_cvi.tracing.primitives import log_det_precision, mahalanobis, nonzero_probability, pick


class Op(Enum):
    """The operations that the analysis has rules for.

    A comment says what the ``operands`` or the ``detail`` of that operation's ``Meaning`` hold.
    """

    OPAQUE = auto()
    POINTWISE = auto()  # elementwise, and nothing more is known
    COPY = auto()
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    POW = auto()
    EXP = auto()
    LOG = auto()
    XLOGY = auto()
    WHERE = auto()
    RESHAPE = auto()  # keeps the order of the elements
    EXPAND = auto()
    MOVE = auto()  # each output element is an input element; detail rearranges the operands
    SUM = auto()  # detail: (axes, keepdim)
    CUMSUM = auto()  # detail: axis
    MATMUL = auto()
    EINSUM = auto()  # detail: equation
    BIJECTION = auto()  # onto a support that mixes elements; it takes any batch
    LOG1P = auto()
    ABS = auto()
    NONZERO = auto()  # detail: the probability that stands in for zero
    LOGSUMEXP = auto()  # detail: axis
    INVERSE = auto()
    CHOLESKY = auto()
    LOG_DET = auto()  # of a precision; detail: the matrix's power, as in primitives
    GENERAL_LOG_DET = auto()  # of any square matrix
    MAHALANOBIS = auto()  # operands: matrix, vector; detail: the matrix's power
    SOLVE = auto()  # operands: matrix, right-hand side; detail: keywords of solve_triangular


ELEMENTWISE = frozenset(
    {Op.POINTWISE, Op.COPY, Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.POW, Op.EXP, Op.LOG, Op.XLOGY}
    | {Op.LOG1P, Op.ABS, Op.NONZERO, Op.WHERE}
)
REARRANGING = frozenset({Op.RESHAPE, Op.EXPAND, Op.MOVE})


class Meaning(NamedTuple):
    """What one call computes: an operation, its operands, and any detail such as an axis.

    An operand is a node, a constant tensor or a number.
    """

    op: Op
    operands: tuple[Any, ...] = ()
    detail: Any = None


OPAQUE = Meaning(Op.OPAQUE)
POINTWISE = Meaning(Op.POINTWISE)

Function = Callable[..., Any]
_NAMESPACES = (torch, Tensor, functional, torch.special, torch.linalg)


def functions(names: str) -> frozenset[Function]:
    """Return all of torch's functions, methods and property getters with the given names.

    The names are separated by whitespace. One that this version of torch lacks is skipped.
    """
    found = (getattr(space, name, None) for name in names.split() for space in _NAMESPACES)
    callables = (entry if callable(entry) else getattr(entry, "__get__", None) for entry in found)
    return frozenset(filter(None, callables))


def name_of(func: Function) -> str:
    """Return the name by which a user knows the function, such as "add" for ``__add__``."""
    name = getattr(func, "__name__", None) or repr(func)
    if name == "__get__":
        return str(func.__self__.__name__)  # type: ignore[attr-defined]
    return name.strip("_") if name.startswith("__") else name.removeprefix("special_")


_JUMPS = "sign sgn floor ceil round trunc frac fmod remainder floor_divide heaviside threshold"
_COMPARISONS = "eq ne lt le gt ge greater greater_equal less less_equal not_equal"
DISCONTINUOUS = functions(
    f"{_JUMPS} __floordiv__ __rfloordiv__ __mod__ __rmod__ hardshrink copysign atan2 arctan2"
)
KINKED = functions(
    """abs absolute __abs__ clamp clip clamp_min clamp_max maximum minimum fmax fmin relu relu6
    nan_to_num leaky_relu selu hardtanh hardsigmoid hardswish softshrink"""
)
CUTS = functions("detach data")  # these stop the gradient
COPIES = CUTS | functions("clone contiguous positive __pos__")

_POINTWISE = DISCONTINUOUS | functions(
    f"""{_COMPARISONS} __eq__ __ne__ __lt__ __le__ __gt__ __ge__ __and__ __or__ __xor__ __invert__
    __rand__ __ror__ bitwise_and bitwise_or bitwise_not logical_and logical_or logical_not
    logical_xor isnan isinf isfinite nan_to_num to
    clamp clip clamp_min clamp_max maximum minimum fmax fmin lerp hypot
    expm1 log2 log10 exp2 logaddexp xlog1py logit sigmoid expit logsigmoid softplus
    erf erfc erfcx erfinv ndtr log_ndtr ndtri lgamma gammaln digamma psi gammainc gammaincc
    i0 i0e i1 i1e sinc sin cos tan asin acos atan arcsin arccos arctan sinh cosh tanh asinh acosh
    atanh relu relu6 leaky_relu elu selu celu gelu silu mish softsign hardtanh hardsigmoid
    hardswish softshrink tanhshrink addcmul addcdiv"""
)

# A parser takes the arguments of a call, and returns its meaning.
_Parser = Callable[..., Meaning]
_PARSERS: dict[Function, _Parser] = {}
# The functions that are still elementwise when a call does not fit their parser.
_ARITHMETIC: set[Function] = set()


def _define(names: str, parser: _Parser, *, pointwise: bool = False) -> None:
    """Register a parser for all the torch functions with the given names."""
    for func in functions(names):
        _PARSERS[func] = parser
        if pointwise:
            _ARITHMETIC.add(func)


_ELEMENTWISE_PARSERS: dict[str, _Parser] = {
    "add __add__ __radd__": lambda input, other: Meaning(Op.ADD, (input, other)),
    "sub subtract __sub__": lambda input, other: Meaning(Op.SUB, (input, other)),
    "rsub __rsub__": lambda input, other: Meaning(Op.SUB, (other, input)),
    "mul multiply __mul__ __rmul__": lambda input, other: Meaning(Op.MUL, (input, other)),
    "div divide true_divide __truediv__": lambda input, other: Meaning(Op.DIV, (input, other)),
    "__rdiv__ __rtruediv__": lambda input, other: Meaning(Op.DIV, (other, input)),
    "neg negative __neg__": lambda input: Meaning(Op.MUL, (input, -1)),
    "pow __pow__": lambda input, exponent: Meaning(Op.POW, (input, exponent)),
    "__rpow__": lambda input, other: Meaning(Op.POW, (other, input)),
    "square": lambda input: Meaning(Op.POW, (input, 2)),
    "sqrt": lambda input: Meaning(Op.POW, (input, 0.5)),
    "rsqrt": lambda input: Meaning(Op.POW, (input, -0.5)),
    "reciprocal": lambda input: Meaning(Op.POW, (input, -1)),
    "exp": lambda input: Meaning(Op.EXP, (input,)),
    "log": lambda input: Meaning(Op.LOG, (input,)),
    "abs absolute __abs__": lambda input: Meaning(Op.ABS, (input,)),
    "log1p": lambda input: Meaning(Op.LOG1P, (input,)),
    "xlogy": lambda input, other: Meaning(Op.XLOGY, (input, other)),
}
for _names, _parser in _ELEMENTWISE_PARSERS.items():
    _define(_names, _parser, pointwise=True)

# Every spelling of these is recorded as the one function named here.
_PARSERS[torch.where] = lambda *operands: Meaning(Op.WHERE, operands)
_PARSERS[Tensor.reshape] = lambda input, shape: Meaning(Op.RESHAPE, (input,))
_PARSERS[Tensor.expand] = lambda input, shape: Meaning(Op.EXPAND, (input,))


def _sum(input: Any, dim: Any = None, keepdim: bool = False, axis: Any = None) -> Meaning:
    """Parse a sum. Its detail is the sorted, non-negative axes that it sums, and ``keepdim``."""
    rank = len(input.shape)
    dim = axis if dim is None else dim
    if isinstance(dim, int):
        chosen: Sequence[int] = [dim]
    elif dim is None or isinstance(dim, (tuple, list)):
        chosen = dim or range(rank)
    else:
        return OPAQUE
    axes = sorted(position % rank for position in chosen) if rank else []
    return Meaning(Op.SUM, (input,), (axes, keepdim))


def _einsum(equation: str, *operands: Any) -> Meaning:
    """Parse an einsum, whose operands may come singly or in one list."""
    listed = operands[0] if isinstance(operands[0], (list, tuple)) else operands
    return Meaning(Op.EINSUM, tuple(listed), equation) if isinstance(equation, str) else OPAQUE


def _solve_triangular(
    A: Any, B: Any, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Meaning:
    """Parse the solution of A X = B. That of X A = B has no rule."""
    keywords = {"upper": upper, "unitriangular": unitriangular}
    return Meaning(Op.SOLVE, (A, B), keywords) if left else OPAQUE


def _product(equation: str) -> _Parser:
    """Return a parser for a product of two tensors that equals the einsum ``equation``."""
    return lambda left, right: Meaning(Op.EINSUM, (left, right), equation)


_define("sum", _sum)
_define("logsumexp", lambda input, dim, keepdim=False: Meaning(Op.LOGSUMEXP, (input,), dim))
_define("cumsum", lambda input, dim: Meaning(Op.CUMSUM, (input,), dim))
_define("matmul __matmul__ mm mv bmm dot", lambda left, right: Meaning(Op.MATMUL, (left, right)))
_PARSERS[torch.sparse.mm] = _PARSERS[torch.mm]
_define("__rmatmul__", lambda right, left: Meaning(Op.MATMUL, (left, right)))
_define("outer ger", _product("i,j->ij"))
_define("vecdot", _product("...i,...i->..."))
_define("einsum", _einsum)
_define("solve_triangular", _solve_triangular)
_define("inv inverse", lambda input: Meaning(Op.INVERSE, (input,)))
_define("cholesky", lambda input: Meaning(Op.CHOLESKY, (input,)))
_define("logdet", lambda input: Meaning(Op.GENERAL_LOG_DET, (input,)))
_PARSERS[log_det_precision] = lambda matrix, power: Meaning(Op.LOG_DET, (matrix,), power)
_PARSERS[nonzero_probability] = lambda input, least: Meaning(Op.NONZERO, (input,), least)
_PARSERS[mahalanobis] = lambda matrix, vector, power: Meaning(
    Op.MAHALANOBIS, (matrix, vector), power
)

INDEXING = functions("__getitem__ index_select gather take take_along_dim") | {pick}
_MOVES = INDEXING | functions(
    """select narrow permute transpose t T mT swapaxes swapdims movedim moveaxis flip fliplr
    flipud roll repeat tile repeat_interleave diagonal split chunk tensor_split unbind"""
)
_MOVES |= {Tensor.unfold}  # the function of that name pads with zeros
_MOVES_WITH_ZEROS = functions("tril triu diag diag_embed")
_JOINS = functions("cat concat concatenate stack hstack vstack column_stack")


def _pads_with_zeros(input: Any, pad: Any, mode: str = "constant", value: Any = None) -> bool:
    return mode == "constant" and not value


def _move(func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Meaning:
    """Parse a call that only rearranges elements.

    The detail is a function that rearranges a list of tensors, one for each operand, in the same
    way.
    """
    first, *rest = args
    if func in _JOINS:
        return Meaning(Op.MOVE, tuple(first), lambda parts: func(parts, *rest, **kwargs))
    # The leading constant is the source of the elements that these functions fill in.
    operands = (first,) if func in _MOVES else (0.0, first)
    return Meaning(Op.MOVE, operands, lambda parts: func(parts[-1], *rest, **kwargs))


def is_listed(func: Function) -> bool:
    """Whether these tables say all that matters of the function. Any other must be observed."""
    return func in _LISTED


_LISTED = frozenset(_PARSERS) | _POINTWISE | _MOVES | _MOVES_WITH_ZEROS | _JOINS | COPIES


def interpret(func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Meaning:
    """Return the meaning of one call, whose tensor arguments may be graph nodes."""
    if func in _PARSERS:
        given = {key: value for key, value in kwargs.items() if value is not None}
        try:
            return _PARSERS[func](*args, **given)
        except TypeError:  # the call has arguments that the parser does not know
            return POINTWISE if func in _ARITHMETIC else OPAQUE
    if func in _POINTWISE:
        return POINTWISE
    if not args:
        return OPAQUE
    if func in _MOVES or func in _JOINS or func in _MOVES_WITH_ZEROS:
        return _move(func, args, kwargs)
    if func is functional.pad and _pads_with_zeros(*args, **kwargs):
        return _move(func, args, kwargs)
    return OPAQUE
