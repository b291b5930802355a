"""Precision matrices whose determinants and quadratic forms have closed expectations."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Form, Monomial, Part
from pyro_cvi.compiler.forms.contraction import contract, matmul_labels
from pyro_cvi.compiler.forms.statistics import Statistics
from pyro_cvi.utils.numerics import Workspace, broadcast_shapes, shrunk, with_rank


def _scaled_log_det(constant: Tensor, exponent: Affine, order: int) -> Affine | None:
    """Return log |diag(exp(exponent)) M| = ``constant`` + Σᵢ exponentᵢ, for ``constant`` = log |M|.

    M is D × D with D = ``order``, and the exponent has shape ``(..., D)`` or ``(..., 1)``.
    """
    shape = (*exponent.shape[:-1], order)
    axes = range(len(shape))
    total = contract(exponent.expanded(shape), axes, [], axes[:-1])
    return total and total + Affine(tuple(constant.shape), constant)


@dataclass(frozen=True)
class WishartPrecision:
    """The precision ``coef`` · Λ[``which``], where Λ holds the matrices of a Wishart latent.

    ``coef`` and ``which`` broadcast to the batch shape, and each matrix has ``order`` rows.
    """

    part: Part
    which: Tensor
    coef: Tensor
    order: int

    def log_det(self) -> Affine:
        """Return ``order`` · log ``coef`` + log |Λ|, which is affine in the latent's statistics."""
        part = replace(
            self.part.holding(self.coef.new_ones(1), self.which.unsqueeze(-1)), unit=True
        )
        shape = broadcast_shapes(self.which.shape, self.coef.shape)
        return Affine(shape, self.order * self.coef.log(), (part,))


@dataclass(frozen=True)
class ScaledPrecision:
    """The precision R diag(exp(exponent)) Rᵀ, for a constant triangular ``root`` R."""

    root: Tensor  # (..., D, D)
    exponent: Affine  # (..., D), or (..., 1) if it is the same along the diagonal

    def log_det(self) -> Affine | None:
        """Return the log-determinant 2 Σᵢ log |Rᵢᵢ| + Σᵢ exponentᵢ."""
        constant = 2 * self.root.diagonal(0, -1, -2).abs().log().sum(-1)
        return _scaled_log_det(constant, self.exponent, self.root.shape[-1])

    def whitened(self, vector: Affine) -> Affine | None:
        """Return Rᵀ v for a ``(..., D)`` form v."""
        rows = vector.reshaped((*vector.shape[:-1], 1, vector.shape[-1]))
        (vector_labels, root_labels), output = matmul_labels(rows.shape, tuple(self.root.shape))
        product = contract(rows, vector_labels, [(self.root, root_labels)], output)
        return product and product.reshaped((*product.shape[:-2], product.shape[-1]))


Precision = WishartPrecision | ScaledPrecision


def _wishart(form: Affine, statistics: Statistics) -> tuple[WishartPrecision, bool] | None:
    """Recognize a ``(..., D, D)`` form as multiples of whole matrices of one Wishart latent.

    Returns those multiples and whether the form reads the matrices' inverses, or None for any other
    form.
    """
    if len(form.parts) != 1:
        return None
    (part,) = form.parts
    if part.latent not in statistics.matrices or part.slots != 1:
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
    matrix_index = first[..., 0, 0] // order**2
    inverted = bool((matrix_index >= count).any())
    if (matrix_index < (count if inverted else 0)).any():
        return None
    return WishartPrecision(part, matrix_index % count, coef[..., 0, 0], order), inverted


def _scaling(form: Monomial) -> tuple[Tensor, Affine] | None:
    """Write a ``(..., D, D)`` monomial as diag(exp(s)) M, and return the constant M and the form s.

    This needs one exponent for the whole matrix, which gives s the shape ``(..., 1)``, or a
    diagonal M, which gives it ``(..., D)``. Otherwise the result is None.
    """
    exponent = form.exponent.compacted()
    order = form.exponent.shape[-1]
    matrix = with_rank(form.coef, 2)
    matrix = matrix.expand(*matrix.shape[:-2], order, order)
    batch = exponent.shape[:-2]
    exponent = exponent.expanded((*batch, order, order))
    tensors = [exponent.offset.unsqueeze(-1)]
    for part in exponent.parts:
        tensors += [part.coef, part.index]
    is_uniform = all(
        shrunk(with_rank(tensor, 3), [-2, -3]).shape[-3:-1] == (1, 1) for tensor in tensors
    )
    if not is_uniform and (matrix.tril(-1).any() or matrix.triu(1).any()):
        return None
    positions = torch.arange(torch.Size(exponent.shape).numel(), device=matrix.device)
    diagonal = positions.reshape(exponent.shape).diagonal(0, -1, -2)
    return matrix, exponent.taken(diagonal[..., :1] if is_uniform else diagonal)


def as_precision(
    form: Form, power: int, statistics: Statistics, space: Workspace
) -> Precision | None:
    """Return the precision that a ``(..., D, D)`` form stands for, or None if it is not tractable.

    ``power`` is 1 if the form is a precision, -1 if it is a covariance, and -2 if it is the lower
    Cholesky factor of a covariance.
    """
    if isinstance(form, Affine):
        found = _wishart(form, statistics)
        if found is None:
            return None
        wishart, is_inverted = found
        if power != (-1 if is_inverted else 1):
            return None
        return replace(wishart, coef=wishart.coef**power)
    scaling = _scaling(form)
    if scaling is None:
        return None
    matrix, exponent = scaling
    if power == -2:
        root = matrix
    else:
        root, failed = torch.linalg.cholesky_ex(matrix)
        if failed.any():
            return None
    if power != 1:
        identity = space.ones(root.shape[-1]).diag()
        root = torch.linalg.solve_triangular(root, identity, upper=False).mT
    return ScaledPrecision(root, exponent.times(space.real(power)))


def general_log_det(form: Form, statistics: Statistics) -> Affine | None:
    """Return the form of ``torch.logdet``, whose matrix need be neither symmetric nor definite."""
    if isinstance(form, Affine):
        found = _wishart(form, statistics)
        if found is None:
            return None
        wishart, is_inverted = found
        return None if is_inverted else wishart.log_det()
    scaling = _scaling(form)
    if scaling is None:
        return None
    matrix, exponent = scaling
    return _scaled_log_det(torch.logdet(matrix), exponent, matrix.shape[-1])


def inverse(form: Form, statistics: Statistics) -> Form | None:
    """Return the form of the inverse of a scaled constant matrix, or of a Wishart's matrices."""
    if isinstance(form, Monomial):
        scaling = _scaling(form)
        flipped = form.exponent.times(form.coef.new_full((), -1))
        return scaling and Monomial(torch.linalg.inv(scaling[0]), flipped)
    found = _wishart(form, statistics)
    if found is None:
        return None
    wishart, is_inverted = found
    part = wishart.part
    count, order = statistics.matrices[part.latent]
    # Among the latent's coordinates, the entries of the inverses follow those of the matrices.
    shift = (-1 if is_inverted else 1) * count * order**2
    return replace(form, parts=(part.holding(1 / part.coef, part.index + shift),))


def cholesky(form: Monomial) -> Monomial | None:
    """Return the Cholesky factor of diag(exp(s)) M, which is diag(exp(s / 2)) chol(M).

    The result is None unless s is the same along the diagonal or M is diagonal.
    """
    scaling = _scaling(form)
    halved = form.exponent.times(form.coef.new_full((), 0.5))
    return scaling and Monomial(torch.linalg.cholesky(scaling[0]), halved)
