"""What Gamma, Beta and Dirichlet share: positive natural parameters, and a small Fisher matrix."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Arguments, Factor, Messages
from pyro_cvi.factors.located import Drawn, Located, Pull
from pyro_cvi.tracing.latents import Latent

# Draws give noisy targets, so in one step no parameter may fall below this share of itself.
_LEAST_KEPT = 0.5
# The nodes of the quadrature rule. The number is odd, so that one node lies on the mode.
_GRID_NODES = 161
# The grid reaches this many standard deviations from the mode, since the tails may be exponential.
_GRID_REACH = 40.0


class PositiveParameters(Located):
    """U independent units with positive natural parameters η of shape ``(U, P)``."""

    def __init__(self, eta: Tensor) -> None:
        self.eta = eta

    @classmethod
    def noise_size(cls, coordinates: int, free_size: int) -> int:
        """Return two for each coordinate, whose Gamma variable ``log_draw`` draws from a pair."""
        return 2 * coordinates

    @classmethod
    def from_arguments(cls, sites: Sequence[Arguments], pattern: Tensor | None) -> Factor:
        eta = sites[0]["eta"]
        return cls(eta.reshape(-1, eta.shape[-1]))

    def arguments(self, latent: Latent, span: slice) -> dict[str, Tensor]:
        return {"eta": self.eta}

    @abstractmethod
    def target(self, messages: Messages) -> Tensor:
        """Return the ``(U, P)`` parameters η after a full step on the conjugate terms."""

    @abstractmethod
    def solve_fisher(self, gradient: Tensor) -> Tensor:
        """Return F⁻¹ g, which turns a ``(U, P)`` gradient in η into one in the mean parameters."""

    def concentrated(self, times: float) -> Factor:
        return type(self)(self.eta * times**2)

    def moved_towards(self, target: Tensor, rate: float, noisy: bool = False) -> Factor | None:
        """Return the factor with η + rate (target - η), or None unless that is all positive.

        If the target is ``noisy``, each unit shortens its step so that its parameters keep at least
        the share ``_LEAST_KEPT`` of their values.
        """
        change = rate * (target - self.eta)
        if noisy:  # each unit shortens its own step, or the worst of many would hold back all
            excess = (-change / ((1 - _LEAST_KEPT) * self.eta)).amax(-1, keepdim=True)
            change = change / excess.clamp(min=1)
        eta = target if rate == 1 and not noisy else self.eta + change
        return type(self)(eta) if (eta > 0).all() else None

    def step(self, messages: Messages, rate: float) -> Factor | None:
        return self.moved_towards(self._whole_target(messages), rate, messages.noisy)

    def _whole_target(self, messages: Messages) -> Tensor:
        target = self.target(messages)
        return target if messages.natural is None else target + messages.natural

    @abstractmethod
    def slopes(self, eta: Tensor, draws: Tensor) -> Tensor:
        """Return the gradient of ⟨η, T⟩ at ``(S, F)`` unconstrained draws, for any ``(U, P)`` η."""

    @abstractmethod
    def pull_towards(self, change: Tensor, prior: Tensor) -> Pull:
        """Return the pull of a natural gradient in η, given η's target under the exact terms."""

    def pull(self, exact: Messages, drawn: Drawn) -> Pull:
        prior = self._whole_target(exact)
        residuals = drawn.gradients - self.slopes(self.eta - prior, drawn.values)
        return self.pull_towards(self.sampled_message(drawn.noise, residuals), prior)

    def sampled_message(self, noise: Tensor, gradients: Tensor) -> Tensor:
        """Return the ``(U, P)`` natural gradient of the sampled terms, by reparameterization.

        ``gradients`` has one row of ∂f/∂u for each of the S draws that the rows of ``noise`` give.
        """
        with torch.enable_grad():
            eta = self.eta.detach().requires_grad_()
            (gradient,) = torch.autograd.grad((type(self)(eta).draw(noise) * gradients).sum(), eta)
        return self.solve_fisher(gradient / len(noise))


class ScalarFamily(PositiveParameters):
    """A family whose units are single numbers with two parameters, so that quadrature applies."""

    is_scalar = True

    def restricted(self, new: Factor, constants: Mapping[str, Tensor]) -> Factor:
        """Project the change Δ of η, in the Fisher metric F, onto the free parameter of each unit.

        With c for the constant one, that gives Δ - F⁻¹ e_c Δ_c / (F⁻¹)_cc. A fall is taken in the
        logarithm, which keeps η positive.
        """
        assert isinstance(new, ScalarFamily)
        is_constant = constants["eta"]
        change = new.eta - self.eta
        column = self.solve_fisher(is_constant.to(change.dtype))
        amount = (change * is_constant).sum(-1, True) / (column * is_constant).sum(-1, True)
        change = torch.where(is_constant, 0.0, change - amount.nan_to_num(0.0) * column)
        fallen = self.eta * (change / self.eta).exp()
        return type(self)(torch.where(change < 0, fallen, self.eta + change))

    @abstractmethod
    def centre_and_spread(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``(U,)`` modes and standard deviations of u, for ``(U, 2)`` parameters."""

    @abstractmethod
    def statistics(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coordinates and the statistics T at the values u, each on a new last axis.

        T is defined by log q(u) = ⟨η, T⟩ + constant.
        """

    def grid(self, units: Tensor | slice, nodes: int = _GRID_NODES) -> tuple[Tensor, Tensor]:
        """Return quadrature nodes in u and their probabilities, both ``(nodes, units)``.

        This is the trapezoidal rule after a sinh substitution, which converges for every shape.
        """
        eta = self.eta[units]
        centre, spread = self.centre_and_spread(eta)
        width = spread.clamp(max=1)
        steps = torch.linspace(-1, 1, nodes, dtype=eta.dtype, device=eta.device)[:, None]
        angles = steps * (_GRID_REACH * spread / width).asinh()
        free = centre + width * angles.sinh()
        log_density = (self.statistics(free)[1] * eta).sum(-1)
        return free, (log_density + angles.cosh().log()).softmax(0)
