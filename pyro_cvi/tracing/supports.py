"""What kind of set a site's values lie in, and the bijection onto it."""

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints, transforms

from pyro_cvi.utils.numerics import Shape

# The kinds of support.
REAL = "real"
POSITIVE = "positive"
UNIT = "unit"  # the interval from 0 to 1
SIMPLEX = "simplex"
MATRIX = "matrix"  # positive definite matrices
DISCRETE = "discrete"
OTHER = "other"


class PositiveDefiniteTransform(Transform):
    """The bijection from vectors of length D (D + 1) / 2 onto D×D positive definite matrices.

    The matrix is L Lᵀ, with L lower triangular. The first D entries of the vector are the
    logarithms of L's diagonal, and the others are the entries below the diagonal, row by row.
    """

    domain = constraints.real_vector
    codomain = constraints.positive_definite
    bijective = True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PositiveDefiniteTransform)

    def forward_shape(self, shape: Shape) -> torch.Size:
        order = math.isqrt(2 * shape[-1])
        return torch.Size((*shape[:-1], order, order))

    def inverse_shape(self, shape: Shape) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))

    def _call(self, x: Tensor) -> Tensor:
        """Map ``(*batch, D (D + 1) / 2)`` vectors to ``(*batch, D, D)`` matrices."""
        shape = self.forward_shape(tuple(x.shape))
        order = shape[-1]
        tril = x.new_zeros(shape)
        row, column = torch.tril_indices(order, order, -1, device=x.device)
        tril[..., row, column] = x[..., order:]
        tril = tril + x[..., :order].exp().diag_embed()
        return tril @ tril.mT

    def _inverse(self, y: Tensor) -> Tensor:
        tril = torch.linalg.cholesky(y)
        row, column = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([tril.diagonal(0, -1, -2).log(), tril[..., row, column]], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """Return D log 2 + Σᵢ (D + 2 - i) xᵢ over i = 1, ..., D, of shape ``(*batch,)``."""
        order = y.shape[-1]
        powers = torch.arange(order + 1, 1, -1, dtype=x.dtype, device=x.device)
        return order * math.log(2) + x[..., :order] @ powers


def _bound_is(support: constraints.Constraint, name: str, expected: float) -> bool:
    """Whether the support has a bound of this name that equals ``expected`` in every element."""
    bound = getattr(support, name, None)
    if bound is None:
        return False
    if isinstance(bound, Tensor):
        return bool((bound == expected).all())
    return bool(bound == expected)


def bare(support: constraints.Constraint) -> constraints.Constraint:
    """Return the constraint inside any wrappers, such as those that only count event axes."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def nested_distributions(distribution: Distribution) -> Iterator[Distribution]:
    """Yield the distribution and, recursively, all those that it holds as attributes."""
    yield distribution
    for value in vars(distribution).values():
        if isinstance(value, Distribution):
            yield from nested_distributions(value)


def kind_of(support: constraints.Constraint) -> str:
    """Return the kind of a bare support: one of the constants from ``REAL`` to ``OTHER``."""
    for kind, example in (
        (REAL, constraints.real),
        (SIMPLEX, constraints.simplex),
        (MATRIX, constraints.positive_definite),
    ):
        if type(support) is type(example):
            return kind
    if support.is_discrete:
        return DISCRETE
    if not _bound_is(support, "lower_bound", 0):
        return OTHER
    if not hasattr(support, "upper_bound"):
        return POSITIVE
    return UNIT if _bound_is(support, "upper_bound", 1) else OTHER


def bijection(support: constraints.Constraint, kind: str, like: Tensor | None = None) -> Transform:
    """Return the bijection from unconstrained space onto a support of the given kind.

    If ``like`` is given, bounds that are tensors are converted to its type and device.
    """
    if kind == POSITIVE:
        return transforms.ExpTransform()
    if kind == UNIT:
        return transforms.SigmoidTransform()
    if kind == MATRIX:
        return PositiveDefiniteTransform()
    support = copy.copy(support)
    for name, bound in list(vars(support).items()):
        if isinstance(bound, Tensor) and like is not None:
            setattr(support, name, bound.detach().to(like.device, like.dtype))
    return biject_to(support)
