"""Linear changes of coordinates, from the c in which q has its structure to a latent's value u.

Every basis acts on the last axis of flat values.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

# Tensors that were stored in float32 still agree with their originals to this relative error.
FLOAT32_STORAGE_RTOL = 1e-6


class Basis(ABC):
    """An invertible affine map u = b + M c. Its methods map ``(..., D)`` to ``(..., D)``."""

    @abstractmethod
    def linear(self, coordinates: Tensor) -> Tensor:
        """Return M c."""

    @abstractmethod
    def forward(self, coordinates: Tensor) -> Tensor:
        """Return u = b + M c."""

    @abstractmethod
    def inverse(self, value: Tensor) -> Tensor:
        """Return c = M⁻¹ (u - b)."""

    @abstractmethod
    def log_det(self) -> Tensor:
        """Return log |det M|."""

    def to_fields(self) -> dict[str, Tensor]:
        """Return the tensors from which ``basis_from_fields`` rebuilds the basis."""
        return dict(vars(self))

    def is_close(self, other: "Basis | None") -> bool:
        """Return whether the two bases are the same but for the rounding of storage in float32."""
        if type(other) is not type(self):
            return False
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(
            ours.shape == theirs.shape
            and torch.allclose(ours, theirs, rtol=FLOAT32_STORAGE_RTOL, atol=0)
            for ours, theirs in pairs
        )


@dataclass(frozen=True, eq=False)
class Whitening(Basis):
    """The map u = shift + root c, for each of B vectors of length N.

    The prior N(shift, root rootᵀ) on u is N(0, I) on c, so its covariance is never inverted.
    """

    shift: Tensor  # (B, N)
    root: Tensor  # (B, N, N) or (1, N, N), lower triangular

    def _columns(self, flat: Tensor) -> Tensor:
        """Return S rows of flat values as the columns of a ``(B, N, S)`` tensor."""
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
    """Return ``sums[i] - sums[previous[i]]`` on the last axis. The index -1 reads zero."""
    return sums - functional.pad(sums, (0, 1))[..., previous]


@dataclass(frozen=True, eq=False)
class RunningSums(Basis):
    """The basis in which c is the walk with the increments u.

        c[i] = c[previous[i]] + weights[i] u[i]

    With L rows, the sums are taken L times over, as for a trend whose slope is itself a walk.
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
        """Return the walk c for the increments u, in O(log D) passes for each level."""
        for previous, weights in zip(self.previous, self.weights, strict=True):
            # The index -1 reads an extra last element, which is zero and points to itself.
            value = functional.pad(value * weights, (0, 1))
            previous = functional.pad(previous, (0, 1), value=-1)
            # Each pass doubles the length of the stretches that have been summed.
            for _ in range(len(weights).bit_length()):
                value = value + value[..., previous]
                previous = previous[previous]
            value = value[..., :-1]
        return value

    def log_det(self) -> Tensor:
        return -self.weights.abs().log().sum()

    def slots(self, level: int = 0) -> tuple[Tensor, Tensor]:
        """Return the ``(D, K)`` coefficients and indices by which a level's values read c.

        The values of level l are u summed l times, so those of level 0 are u itself. They equal
        ``(coef * c[index]).sum(-1)``.
        """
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
    """Return the basis that ``to_fields`` described. The names of the fields tell its class."""
    if "root" in fields:
        return Whitening(fields["shift"], fields["root"].tril())
    return RunningSums(fields["previous"].long(), fields["weights"])
