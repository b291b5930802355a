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
    if (tril := cholesky(-2 * matrix)) is None:
        raise NumericalError(
            "The natural_mat of the variational distribution is not negative definite. Build the "
            "model anew, or load a state_dict from before the step that broke it."
        )
    return solved_twice(tril, vector), tril


def _read_tril_natural(vector: Tensor, coroot: Tensor) -> Pair:
    root = coroot.tril().mT
    return solved_twice(lower_root(root), vector), root


def _write_natural(mean: Tensor, root: Tensor) -> Pair:
    vector, coroot = _write_tril_natural(mean, root)
    return vector, coroot.mT @ coroot / -2


def _write_tril_natural(mean: Tensor, root: Tensor) -> Pair:
    return solved_twice(root, mean), lower_inverse(root)


class _Spelling(NamedTuple):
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
    """An unwhitened strategy stores u = T v + c, for the transfer that its methods are given."""

    def __init__(self, distribution: Any) -> None:
        kind = known_class(distribution, "variational distribution", _SPELLINGS)
        self.distribution, self._spelling = distribution, _SPELLINGS[kind]
        self.is_mean_field = kind is variational.MeanFieldVariationalDistribution

    @property
    def tensors(self) -> list[Tensor]:
        return [getattr(self.distribution, name) for name in self._spelling.names]

    @torch.no_grad()
    def read(self, like: Tensor, transfer: Transfer | None) -> StackedGaussian:
        rank = len(self.distribution.batch_shape)
        own = (x.to(like, copy=True).reshape(-1, *x.shape[rank:]) for x in self.tensors)
        mean, root = self._spelling.read(*own)
        if transfer:
            mean, root = solved(transfer.matrix, mean - transfer.shift), transfer.matrix.mT @ root
        if not (mean.sum() + root.sum()).isfinite():
            raise NumericalError(
                f"The {' or '.join(self._spelling.names)} of the variational distribution is not "
                "finite, or is singular. Build the model anew, or load an earlier state_dict."
            )
        return StackedGaussian(mean, lower_root(root))

    @torch.no_grad()
    def values(self, inducing: StackedGaussian, transfer: Transfer | None) -> list[Tensor]:
        """What the ``tensors`` must hold for this q(v)."""
        mean, root = inducing.means, inducing.lower_roots()
        if transfer:
            mean, root = times(transfer.matrix, mean) + transfer.shift, transfer.matrix @ root
        pairs = zip(self._spelling.write(mean, root), self.tensors, strict=True)
        return [value.reshape(own.shape).to(own, copy=True) for value, own in pairs]
