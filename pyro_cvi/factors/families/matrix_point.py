"""A point estimate of precision matrices, whose conjugate step is EM's."""

from collections.abc import Mapping
from functools import cached_property

import torch
from torch import Tensor

from pyro_cvi.factors.catalogue import factor_for
from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.families.triangles import cholesky, tril_from_fields, tril_to_fields
from pyro_cvi.factors.families.wishart import Wishart
from pyro_cvi.factors.structure import SingleValue


@factor_for(Wishart, SingleValue)
class MatrixPoint(Wishart):
    """A point estimate X = ν W of each of U precision matrices, stored as a Wishart is.

    Here ν counts the rows of data behind the estimate, which gives the metric for its steps.
    """

    @cached_property
    def mean_log_det(self) -> Tensor:
        """log |ν W|, of shape ``(U,)``."""
        return self.order * self.df.log() - 2 * self.tril.diagonal(0, -1, -2).log().sum(-1)

    def entropy(self) -> Tensor:
        return self.df.new_zeros(())

    def divergence(self, other: Factor) -> Tensor:
        """Return the KL divergence between zero-mean Gaussians that have the two precisions.

        It is multiplied by the larger of the two counts, and summed over the units.
        """
        assert isinstance(other, MatrixPoint)
        relative = torch.linalg.solve_triangular(other.tril, self.tril, upper=False)
        trace = other.df / self.df * relative.square().sum((-2, -1))
        gap = trace - self.order + self.mean_log_det - other.mean_log_det
        return self.df.maximum(other.df) @ gap / 2

    def step(self, messages: Messages, rate: float) -> Factor | None:
        """Move the counts and the scatter matrices towards those of the mode of the messages."""
        df, scatter = self.target(messages)
        count = self.df.lerp(df - self.order - 1, rate)
        tril = cholesky((self.tril @ self.tril.mT).lerp(scatter, rate))
        if tril is None or not (count > 0).all():
            return None
        return MatrixPoint(count, tril)

    def to_fields(self) -> dict[str, Tensor]:
        return {"log_count": self.df.log(), **tril_to_fields(self.tril)}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Tensor]) -> "MatrixPoint":
        return cls(fields["log_count"].exp(), tril_from_fields(fields))
