"""Precision matrices whose determinants and quadratic forms have closed expectations."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Form, Monomial, Part
from pyro_cvi.compiler.forms.contraction import contract, matmul_labels
from pyro_cvi.compiler.forms.statistics import Statistics
from pyro_cvi.utils.numerics import Workspace, broadcast_shapes, shrunk, with_rank


def _scaled_log_det(constant: Tensor, exponent: Affine, order: int) -> Affine | None:
    """Of a matrix whose own is ``constant``, once its rows are scaled by exp(exponent)."""
    shape = (*exponent.shape[:-1], order)
    axes = range(len(shape))
    total = contract(exponent.expanded(shape), axes, [], axes[:-1])
    return total and total + Affine(tuple(constant.shape), constant)


@dataclass(frozen=True)
class WishartPrecision:
    """``coef`` times matrix number ``which`` of a Wishart latent. Both are batches."""

    part: Part
    which: Tensor
    coef: Tensor
    order: int

    def log_det(self) -> Affine:
        own = replace(self.part.holding(self.coef.new_ones(1), self.which.unsqueeze(-1)), unit=True)
        shape = broadcast_shapes(self.which.shape, self.coef.shape)
        return Affine(shape, self.order * self.coef.log(), (own,))


@dataclass(frozen=True)
class ScaledPrecision:
    """R diag(exp(exponent)) Rᵀ, for a constant triangular R."""

    root: Tensor  # (..., D, D)
    exponent: Affine  # (..., D), or (..., 1) if it is the same along the diagonal

    def log_det(self) -> Affine | None:
        constant = 2 * self.root.diagonal(0, -1, -2).abs().log().sum(-1)
        return _scaled_log_det(constant, self.exponent, self.root.shape[-1])

    def whitened(self, vector: Affine) -> Affine | None:
        """Rᵀ v."""
        rows = vector.reshaped((*vector.shape[:-1], 1, vector.shape[-1]))
        (own, other), output = matmul_labels(rows.shape, tuple(self.root.shape))
        product = contract(rows, own, [(self.root, other)], output)
        return product and product.reshaped((*product.shape[:-2], product.shape[-1]))


Precision = WishartPrecision | ScaledPrecision


def _wishart(form: Affine, statistics: Statistics) -> tuple[WishartPrecision, bool] | None:
    """The form as multiples of whole matrices, and whether those are inverses."""
    part, *others = form.parts or [None]
    if part is None or others or part.latent not in statistics.matrices or part.slots != 1:
        return None
    count, order = statistics.matrices[part.latent]
    if form.shape[-2:] != (order, order) or form.offset.any():
        return None
    coef = shrunk(with_rank(part.coef.squeeze(-1), 2), [-1, -2])
    index = with_rank(part.index.squeeze(-1), 2) - count
    entries = torch.arange(order * order, device=index.device).reshape(order, order)
    first = shrunk(index - entries, [-1, -2])
    if coef.shape[-2:] != (1, 1) or first.shape[-2:] != (1, 1) or (first % order**2).any():
        return None
    number = first[..., 0, 0] // order**2
    inverted = bool((number >= count).any())
    if (number < (count if inverted else 0)).any():
        return None
    return WishartPrecision(part, number % count, coef[..., 0, 0], order), inverted


def _scaling(form: Monomial) -> tuple[Tensor, Affine] | None:
    """The constant matrix and the exponents on its diagonal, if those decide all the others."""
    exponent, order = form.exponent.compacted(), form.exponent.shape[-1]
    matrix = with_rank(form.coef, 2)
    matrix = matrix.expand(*matrix.shape[:-2], order, order)
    batch = exponent.shape[:-2]
    exponent = exponent.expanded((*batch, order, order))
    tensors = [
        exponent.offset.unsqueeze(-1),
        *(t for p in exponent.parts for t in (p.coef, p.index)),
    ]
    uniform = all(shrunk(with_rank(t, 3), [-2, -3]).shape[-3:-1] == (1, 1) for t in tensors)
    if not uniform and (matrix.tril(-1).any() or matrix.triu(1).any()):
        return None
    positions = torch.arange(torch.Size(exponent.shape).numel(), device=matrix.device)
    diagonal = positions.reshape(exponent.shape).diagonal(0, -1, -2)
    return matrix, exponent.taken(diagonal[..., :1] if uniform else diagonal)


def as_precision(
    form: Form, power: int, statistics: Statistics, space: Workspace
) -> Precision | None:
    if isinstance(form, Affine):
        found = _wishart(form, statistics)
        if found is None or power != (-1 if found[1] else 1):
            return None
        return replace(found[0], coef=found[0].coef ** power)
    if (scaling := _scaling(form)) is None:
        return None
    matrix, exponent = scaling
    root, failed = (matrix, None) if power == -2 else torch.linalg.cholesky_ex(matrix)
    if failed is not None and failed.any():
        return None
    if power != 1:
        root = torch.linalg.solve_triangular(
            root, space.ones(root.shape[-1]).diag(), upper=False
        ).mT
    return ScaledPrecision(root, exponent.times(space.real(power)))


def general_log_det(form: Form, statistics: Statistics) -> Affine | None:
    """``torch.logdet``, whose matrix need be neither symmetric nor definite."""
    if isinstance(form, Affine):
        found = _wishart(form, statistics)
        return found[0].log_det() if found and not found[1] else None
    if (scaling := _scaling(form)) is None:
        return None
    matrix, exponent = scaling
    return _scaled_log_det(torch.logdet(matrix), exponent, matrix.shape[-1])


def inverse(form: Form, statistics: Statistics) -> Form | None:
    if isinstance(form, Monomial):
        scaling = _scaling(form)
        flipped = form.exponent.times(form.coef.new_full((), -1))
        return scaling and Monomial(torch.linalg.inv(scaling[0]), flipped)
    if (found := _wishart(form, statistics)) is None:
        return None
    part, (count, order) = found[0].part, statistics.matrices[found[0].part.latent]
    shift = (-1 if found[1] else 1) * count * order**2
    return replace(form, parts=(part.holding(1 / part.coef, part.index + shift),))


def cholesky(form: Monomial) -> Monomial | None:
    scaling = _scaling(form)
    halved = form.exponent.times(form.coef.new_full((), 0.5))
    return scaling and Monomial(torch.linalg.cholesky(scaling[0]), halved)
