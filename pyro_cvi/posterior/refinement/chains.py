"""Many Hamiltonian chains at once, for draws whose importance weights are too uneven.

The chains move in a mixture's noise, where the posterior is nearly standard normal. The integrator
follows that normal exactly, and is kicked only by the gradient of the log weight (Shahbaba, Lan,
Johnson and Neal 2014). So a good mixture needs two gradients for an independent draw.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.posterior.refinement.maps import Mixture

_ACCEPTANCE = 0.72  # at which the step is aimed
_QUARTER_TURN = math.pi / 2  # takes a draw of a standard normal to an independent one
_MOST_STEPS = 64  # of one trajectory
# Each trajectory's step is a random multiple of the common one, so that none is periodic. A share
# of them is shortened much further, and so can reach into a funnel.
_SHORTEST, _LONGEST, _CAUTIOUS_SHARE, _CAUTIOUS = 0.6, 1.4, 0.1, 0.25
_DIVERGENT = 1000.0  # nats, of error in the energy


class State(NamedTuple):
    """C chains, each with its map and its noise, and what is known there."""

    choices: Tensor  # (C,)
    noise: Tensor  # (C, E)
    log_weights: Tensor  # (C,)
    points: Tensor  # (C, D)
    gradients: Tensor  # (C, E), of the log weights
    log_density: Tensor  # (C,), the target's

    def where(self, is_taken: Tensor, other: "State") -> "State":
        """Return the state with the other's chains wherever the ``(C,)`` mask holds."""
        pairs = zip(other, self, strict=True)
        return State(
            *(torch.where(is_taken.view(-1, *[1] * (a.dim() - 1)), a, b) for a, b in pairs)
        )


class Chains:
    """Chains that start at these ``(C,)`` choices and ``(C, E)`` noises of a mixture."""

    def __init__(self, mixture: Mixture, choices: Tensor, noise: Tensor) -> None:
        self.step = _QUARTER_TURN / 2
        self.duration = _QUARTER_TURN
        self.restart(mixture, choices, noise)

    def restart(self, mixture: Mixture, choices: Tensor, noise: Tensor) -> None:
        """Go on under another mixture, or from other places."""
        self.mixture = mixture
        self.state = self._at(choices, noise)

    @property
    def steps(self) -> int:
        """The number of gradients in one trajectory."""
        return min(_MOST_STEPS, math.ceil(self.duration / self.step - 1e-9))

    def _at(self, choices: Tensor, noise: Tensor) -> State:
        with torch.enable_grad():
            leaf = noise.detach().requires_grad_()
            points, log_proposal = self.mixture.points(choices, leaf)
        log_density, in_points = self.mixture.target.with_gradient(points)
        (in_noise,) = torch.autograd.grad(points, leaf, in_points)
        log_weights = log_density - log_proposal.detach()
        return State(choices, noise, log_weights, points.detach(), in_noise + noise, log_density)

    def _accept(self, proposed: State, log_ratios: Tensor) -> Tensor:
        """Take Metropolis's step, and return the ``(C,)`` probabilities of acceptance."""
        chances = log_ratios.nan_to_num(-math.inf).clamp(max=0).exp()
        self.state = self.state.where(torch.rand_like(chances) < chances, proposed)
        return chances

    def _jump(self) -> None:
        """Propose another map to each chain, which keeps its noise."""
        choices = torch.multinomial(self.mixture.probabilities, len(self.state.noise), True)
        proposed = self._at(choices, self.state.noise)
        self._accept(proposed, proposed.log_weights - self.state.log_weights)

    def _travel(self) -> tuple[float, Tensor]:
        """Take one trajectory, and return the mean acceptance and the number of divergences."""

        def energy(state: State, velocity: Tensor) -> Tensor:
            return (state.noise.square() + velocity.square()).sum(-1) / 2 - state.log_weights

        state = self.state
        velocity = torch.randn_like(state.noise)
        before = energy(state, velocity)
        step = self.step * torch.empty_like(before).uniform_(_SHORTEST, _LONGEST)[:, None]
        step = torch.where(torch.rand_like(step) < _CAUTIOUS_SHARE, _CAUTIOUS * step, step)
        cosine, sine = step.cos(), step.sin()
        has_diverged = torch.zeros_like(before, dtype=torch.bool)
        for _ in range(self.steps):
            velocity = velocity + step / 2 * state.gradients
            noise = cosine * state.noise + sine * velocity
            velocity = cosine * velocity - sine * state.noise
            # A lost chain waits at its start, since the model may be slow or fail far away.
            noise = torch.where(has_diverged[:, None], self.state.noise, noise)
            state = self._at(state.choices, noise)
            velocity = velocity + step / 2 * state.gradients
            error = energy(state, velocity) - before
            has_diverged |= ~(error < _DIVERGENT)
        chances = self._accept(state, -error.masked_fill(has_diverged, math.inf))
        return float(chances.mean()), has_diverged.sum()

    def advance(self, adaptation: float) -> Tensor:
        """Move every chain once, and return how many diverged.

        The log of the step changes by ``adaptation`` times the excess of the acceptance.
        """
        if len(self.mixture.probabilities) > 1:
            self._jump()
        acceptance, divergences = self._travel()
        step = self.step * math.exp(adaptation * (acceptance - _ACCEPTANCE))
        self.step = min(step, _QUARTER_TURN / 2)
        return divergences
