"""What the steps on a large product remember. Checkpoints hold the fields by name."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.messages.products.row_blocks import RowBlocks

# A rate has fallen by about a third after this many ticks, and falls as 1 / ticks from then on.
_PATIENCE = 10.0
_SMOOTHING = 0.2  # the weight of the latest step in the running agreement
# Above this agreement, which noise alone seldom reaches, a clock is set back by the share.
_CLEAR_DRIFT, _SET_BACK = 0.9, 0.05


@dataclass(frozen=True)
class Clocks:
    """For each of L latents, how long noise has outweighed progress (Kesten 1958).

    A clock ticks when a gradient points back against the last move. While q is still under way
    that is rare, so the rate stays high for as long as it is needed.
    """

    ticks: Tensor  # (L,)
    agreement: Tensor  # (L,), the running mean of gradient · move, in its standard errors

    @staticmethod
    def started(ticks: Tensor) -> "Clocks":
        return Clocks(ticks, torch.zeros_like(ticks))

    @property
    def rates(self) -> Tensor:
        """The ``(L,)`` rates, as shares of the first ones."""
        return (1 + (self.ticks / _PATIENCE).square()).rsqrt()

    def after(self, products: list[Tensor], tick: float) -> "Clocks":
        """Return the clocks given, for each latent, its gradients times its last moves."""
        totals = torch.stack([each.sum() for each in products])
        errors = torch.stack([torch.linalg.vector_norm(each) for each in products])
        agreement = self.agreement.lerp((totals / errors).nan_to_num(0.0), _SMOOTHING)
        ticks = torch.where(agreement > _CLEAR_DRIFT, (1 - _SET_BACK) * self.ticks, self.ticks)
        return Clocks(ticks + tick * (totals < 0), agreement)


@dataclass(frozen=True)
class PartState:
    """The state of one part whose coordinates stay the same from step to step."""

    curvature: RowBlocks
    phases: tuple[Tensor, ...]  # for each latent, where its noise is in its sequence
    velocity: Tensor  # (D,)
    shift: Tensor  # (D,), the last move of the locations
    log_times: tuple[Tensor, ...]  # for each latent, the last change of its log concentrations
    location_clocks: Clocks
    concentration_clocks: Clocks


@dataclass(frozen=True)
class ProductState:
    age: int = 0  # the number of steps
    parts: tuple[PartState | None, ...] = ()  # None for a local part
    turns: tuple[Tensor, ...] = ()  # the last (K, K) step along each symmetry
    trades: Tensor | None = None  # (L, T), the ways in which the only part's latents trade scale
    losses: tuple[float, ...] = ()  # the latest few
    boldness: float = 1.0  # a factor on the locations' rates, which a step that went wrong cuts
    run: int = 0  # the steps since one went wrong, over which momentum builds up
