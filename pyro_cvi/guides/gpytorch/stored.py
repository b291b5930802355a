"""Read q(u) from the parameters of a variational distribution, and write it back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch import variational
from torch import Tensor

from pyro_cvi.errors import NumericalError
from pyro_cvi.factors.families.triangles import cholesky, lower_root
from pyro_cvi.factors.gaussian.interpolation import Transfer
from pyro_cvi.factors.gaussian.products import lower_inverse
from pyro_cvi.factors.gaussian.stacked import StackedGaussian, solved, solved_twice, times
from pyro_cvi.guides.gpytorch.classes import known_class

Pair = tuple[Tensor, Tensor]


def _read_natural(vector: Tensor, matrix: Tensor) -> Pair:
    """Return m and the lower root of Σ⁻¹, from the natural parameters Σ⁻¹ m and -Σ⁻¹ / 2."""
    tril = cholesky(-2 * matrix)
    if tril is None:
        raise NumericalError(
            "The natural_mat of the variational distribution is not negative definite. Build the "
            "model anew, or load a state_dict from before the step that broke it."
        )
    return solved_twice(tril, vector), tril


def _read_tril_natural(vector: Tensor, coroot: Tensor) -> Pair:
    """Return m and the root Cᵀ of Σ⁻¹, from Σ⁻¹ m and the lower triangular C with Cᵀ C = Σ⁻¹."""
    root = coroot.tril().mT
    return solved_twice(lower_root(root), vector), root


def _write_natural(mean: Tensor, root: Tensor) -> Pair:
    """Return Σ⁻¹ m and -Σ⁻¹ / 2, from m and the lower root L of Σ."""
    vector, coroot = _write_tril_natural(mean, root)
    return vector, coroot.mT @ coroot / -2


def _write_tril_natural(mean: Tensor, root: Tensor) -> Pair:
    """Return Σ⁻¹ m and C = L⁻¹, from m and the lower root L of Σ."""
    return solved_twice(root, mean), lower_inverse(root)


class _Spelling(NamedTuple):
    """How one class of variational distribution holds N(m, Σ) in its two parameters.

    For G functions at M points, m has the shape ``(G, M)``, and a root has ``(G, M, M)``.
    """

    names: tuple[str, str]
    read: Callable[[Tensor, Tensor], Pair]  # to the mean, and some root of the precision
    write: Callable[[Tensor, Tensor], Pair]  # from the mean, and the covariance's lower root


_SPELLINGS: dict[type, _Spelling] = {
    variational.CholeskyVariationalDistribution: _Spelling(
        ("variational_mean", "chol_variational_covar"),
        lambda mean, root: (mean, lower_inverse(root.tril()).mT),
        lambda mean, root: (mean, root),
    ),
    variational.NaturalVariationalDistribution: _Spelling(
        ("natural_vec", "natural_mat"), _read_natural, _write_natural
    ),
    variational.TrilNaturalVariationalDistribution: _Spelling(
        ("natural_vec", "natural_tril_mat"),
        _read_tril_natural,
        _write_tril_natural,
    ),
    variational.MeanFieldVariationalDistribution: _Spelling(
        ("variational_mean", "_variational_stddev"),
        lambda mean, scale: (mean, (1 / scale).diag_embed()),
        lambda mean, root: (mean, root.norm(dim=-1)),
    ),
}


class Stored:
    """The parameters of a GPyTorch variational distribution, read and written as a whitened q(v).

    A whitened strategy stores v itself. An unwhitened one stores u = T v + c, and that map must be
    passed to the methods as their ``transfer``.
    """

    def __init__(self, distribution: Any) -> None:
        kind = known_class(distribution, "variational distribution", _SPELLINGS)
        self.distribution = distribution
        self._spelling = _SPELLINGS[kind]
        self.is_mean_field = kind is variational.MeanFieldVariationalDistribution

    @property
    def tensors(self) -> list[Tensor]:
        """The distribution's two live parameters."""
        return [getattr(self.distribution, name) for name in self._spelling.names]

    @torch.no_grad()
    def read(self, like: Tensor, transfer: Transfer | None) -> StackedGaussian:
        """Return the q(v) that the parameters hold, in the type and on the device of ``like``."""
        batch_rank = len(self.distribution.batch_shape)
        stacked = (
            tensor.to(like, copy=True).reshape(-1, *tensor.shape[batch_rank:])
            for tensor in self.tensors
        )
        mean, root = self._spelling.read(*stacked)
        if transfer:
            mean = solved(transfer.matrix, mean - transfer.shift)
            root = transfer.matrix.mT @ root
        if not (mean.sum() + root.sum()).isfinite():
            raise NumericalError(
                f"The {' or '.join(self._spelling.names)} of the variational distribution is not "
                "finite, or is singular. Build the model anew, or load an earlier state_dict."
            )
        return StackedGaussian(mean, lower_root(root))

    @torch.no_grad()
    def values(self, inducing: StackedGaussian, transfer: Transfer | None) -> list[Tensor]:
        """Return what the ``tensors`` must hold for this q(v), in their own shapes and types."""
        mean = inducing.means
        root = inducing.lower_roots()
        if transfer:
            mean = times(transfer.matrix, mean) + transfer.shift
            root = transfer.matrix @ root
        pairs = zip(self._spelling.write(mean, root), self.tensors, strict=True)
        return [value.reshape(tensor.shape).to(tensor, copy=True) for value, tensor in pairs]
