"""What Gamma, Beta and Dirichlet share: positive natural parameters, and a small Fisher matrix."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Arguments, Factor, Messages
from pyro_cvi.tracing.latents import Latent

# Draws give noisy targets, so in one step no parameter may fall below this share of itself.
_LEAST_KEPT = 0.5
_GRID_NODES = 161
_GRID_REACH = 40.0  # in standard deviations, for tails that are only exponential


class PositiveParameters(Factor):
    """Independent units with natural parameters η of shape ``(U, P)``."""

    def __init__(self, eta: Tensor) -> None:
        self.eta = eta

    @classmethod
    def noise_size(cls, coordinates: int, free_size: int) -> int:
        """Two for each Gamma variable behind a draw."""
        return 2 * coordinates

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> Factor:
        eta = sites[0]["eta"]
        return cls(eta.reshape(-1, eta.shape[-1]))

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"eta": self.eta}

    @abstractmethod
    def target(self, messages: Messages) -> Tensor:
        """η after a full step on the conjugate terms."""

    @abstractmethod
    def solve_fisher(self, gradient: Tensor) -> Tensor:
        """From a gradient in η to the gradient in mean parameters."""

    def concentrated(self, times: float) -> Factor:
        return type(self)(self.eta * times**2)

    def moved_towards(self, target: Tensor, rate: float, noisy: bool = False) -> Factor | None:
        change = rate * (target - self.eta)
        if noisy:  # each unit shortens its own step, or the worst of many would hold back all
            excess = (-change / ((1 - _LEAST_KEPT) * self.eta)).amax(-1, keepdim=True)
            change = change / excess.clamp(min=1)
        eta = target if rate == 1 and not noisy else self.eta + change
        return type(self)(eta) if (eta > 0).all() else None

    def step(self, messages: Messages, rate: float) -> Factor | None:
        target = self.target(messages)
        target = target if messages.natural is None else target + messages.natural
        return self.moved_towards(target, rate, messages.noisy)

    def sampled_message(self, noise: Tensor, gradients: Tensor) -> Tensor:
        """The message from ∂f/∂u at the draws, ``(S, size)``, by reparameterization."""
        with torch.enable_grad():
            eta = self.eta.detach().requires_grad_()
            (gradient,) = torch.autograd.grad((type(self)(eta).draw(noise) * gradients).sum(), eta)
        return self.solve_fisher(gradient / len(noise))


class ScalarFamily(PositiveParameters):
    """Each unit is one number, with two parameters, so its expectations can be integrated."""

    is_scalar = True

    @abstractmethod
    def centre_and_spread(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The mode and the standard deviation of the unconstrained value u."""

    @abstractmethod
    def statistics(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates, and T with log q(u) = ⟨η, T⟩ + constant, each on a new last axis."""

    def grid(self, units: Tensor | slice, nodes: int = _GRID_NODES) -> tuple[Tensor, Tensor]:
        """Values of u and their probabilities, ``(nodes, units)``.

        The trapezoidal rule after a sinh substitution, which converges for every shape.
        """
        eta = self.eta[units]
        centre, spread = self.centre_and_spread(eta)
        width = spread.clamp(max=1)
        steps = torch.linspace(-1, 1, nodes, dtype=eta.dtype, device=eta.device)[:, None]
        angles = steps * (_GRID_REACH * spread / width).asinh()
        free = centre + width * angles.sinh()
        log_density = (self.statistics(free)[1] * eta).sum(-1)
        return free, (log_density + angles.cosh().log()).softmax(0)
