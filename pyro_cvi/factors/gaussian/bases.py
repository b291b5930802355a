"""Linear changes of coordinates, from the c in which q has its structure to a latent's value u.

Both act on the last axis of flat values.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional


class Basis(ABC):
    @abstractmethod
    def linear(self, coordinates: Tensor) -> Tensor:
        """M c."""

    @abstractmethod
    def forward(self, coordinates: Tensor) -> Tensor:
        """u = b + M c."""

    @abstractmethod
    def inverse(self, value: Tensor) -> Tensor: ...

    @abstractmethod
    def log_det(self) -> Tensor:
        """log |det M|."""

    def to_fields(self) -> dict[str, Tensor]:
        return dict(vars(self))

    def is_close(self, other: "Basis | None") -> bool:
        """The same but for the rounding of storage in float32."""
        return type(other) is type(self) and all(
            own.shape == theirs.shape and torch.allclose(own, theirs, rtol=1e-6, atol=0)
            for own, theirs in zip(vars(self).values(), vars(other).values(), strict=True)
        )


@dataclass(frozen=True, eq=False)
class Whitening(Basis):
    """u = shift + root c, so that a prior N(shift, root rootᵀ) is N(0, I) and is never inverted."""

    shift: Tensor  # (B, N)
    root: Tensor  # (B, N, N) or (1, N, N), lower triangular

    def _columns(self, flat: Tensor) -> Tensor:
        return flat.reshape(-1, *self.shift.shape).permute(1, 2, 0)

    def linear(self, coordinates: Tensor) -> Tensor:
        return (self.root @ self._columns(coordinates)).permute(2, 0, 1).reshape(coordinates.shape)

    def forward(self, coordinates: Tensor) -> Tensor:
        return self.shift.reshape(-1) + self.linear(coordinates)

    def inverse(self, value: Tensor) -> Tensor:
        centred = self._columns(value - self.shift.reshape(-1))
        solved = torch.linalg.solve_triangular(self.root, centred, upper=False)
        return solved.permute(2, 0, 1).reshape(value.shape)

    def log_det(self) -> Tensor:
        return self.root.diagonal(0, -1, -2).log().expand(self.shift.shape).sum()


def differences(sums: Tensor, previous: Tensor) -> Tensor:
    return sums - functional.pad(sums, (0, 1))[..., previous]


@dataclass(frozen=True, eq=False)
class RunningSums(Basis):
    """c is the walk whose increments are u: c[i] = c[previous[i]] + weights[i] u[i].

    With L rows, this is done L times over, as for a trend whose slope is itself a walk.
    """

    previous: Tensor  # (L, D), -1 at the start of a walk
    weights: Tensor  # (L, D)

    def linear(self, coordinates: Tensor) -> Tensor:
        for level in reversed(range(len(self.previous))):
            coordinates = differences(coordinates, self.previous[level]) / self.weights[level]
        return coordinates

    def forward(self, coordinates: Tensor) -> Tensor:
        return self.linear(coordinates)

    def inverse(self, value: Tensor) -> Tensor:
        """Each round doubles the length of the stretches that have been summed."""
        for previous, weights in zip(self.previous, self.weights, strict=True):
            value, previous = (
                functional.pad(value * weights, (0, 1)),
                functional.pad(previous, (0, 1), value=-1),
            )
            for _ in range(len(weights).bit_length()):
                value, previous = value + value[..., previous], previous[previous]
            value = value[..., :-1]
        return value

    def log_det(self) -> Tensor:
        return -self.weights.abs().log().sum()

    def slots(self, level: int = 0) -> tuple[Tensor, Tensor]:
        """The ``(D, K)`` coefficients and indices by which the sums of a level read c."""
        size = self.previous.shape[-1]
        coef = self.weights.new_ones(1, 1).expand(size, 1)
        index = torch.arange(size, device=coef.device)[:, None]
        for above in reversed(range(level, len(self.previous))):
            previous, weights = self.previous[above], self.weights[above, :, None]
            earlier = torch.where(previous < 0, torch.arange(size, device=coef.device), previous)
            coef = torch.cat([coef, -coef[earlier] * (previous >= 0)[:, None]], -1) / weights
            index = torch.cat([index, index[earlier]], -1)
        return coef, index


def basis_from_fields(fields: Mapping[str, Tensor]) -> Basis:
    if "root" in fields:
        return Whitening(fields["shift"], fields["root"].tril())
    return RunningSums(fields["previous"].long(), fields["weights"])
