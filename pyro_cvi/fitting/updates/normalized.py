"""Natural-gradient steps for a large diagonal Gaussian whose coordinates pull on each other.

In a neural network, the longest step that is safe for the stiffest direction is hundreds of times
too short for most. So the mean gets momentum, and each coordinate's natural gradient is divided by
its own noise, where that is more than one in the Fisher metric. No line search is then needed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_cvi.factors.factor import Factor, Messages
from pyro_cvi.factors.gaussian.diagonal import DiagonalGaussian
from pyro_cvi.fitting.updates.sweep import Move

# Settings within a factor of two of these fit networks equally well.
_MEAN_RATE = 1.5  # the longest first move of a mean, in standard deviations
_PRECISION_RATE = 0.2  # the first rate of a log precision
_HALVED_AFTER = 70  # steps, after which both rates have fallen by half
_MOMENTUM = 0.97  # the share of the velocity that each step keeps
_SMOOTHING = 0.98  # the same for the running mean squares


@dataclass(frozen=True)
class AdaptiveDiagonalStep:
    """The state of these steps for one block. Checkpoints hold its fields by name.

    Each tensor has one element for each coordinate of the mean.
    """

    velocity: Tensor  # the running mean of the gradient in the mean
    mean_noise: Tensor  # running mean squares, in the Fisher metric
    precision_noise: Tensor
    age: int = 0  # the number of steps so far

    @staticmethod
    def at_rest(like: Tensor) -> "AdaptiveDiagonalStep":
        """Return the state before the first step, for a mean that is ``like`` this one."""
        zeros = torch.zeros_like(like)
        return AdaptiveDiagonalStep(zeros, zeros, zeros)

    @property
    def decay(self) -> float:
        """The present rates, as a share of the first ones."""
        return 1 / (1 + self.age / _HALVED_AFTER)

    def to(self, like: Tensor) -> "AdaptiveDiagonalStep":
        """Return the state in the type and on the device of ``like``."""
        return AdaptiveDiagonalStep(
            self.velocity.to(like),
            self.mean_noise.to(like),
            self.precision_noise.to(like),
            self.age,
        )

    def after(
        self, sd: Tensor, gradient: Tensor, excess: Tensor
    ) -> tuple[Tensor, Tensor, "AdaptiveDiagonalStep"]:
        """Return the mean's move in units of ``sd``, the change in log precision, and a new state.

        ``gradient`` is the ELBO's in the mean. ``excess`` is the curvature over the precision, less
        one, which is the natural gradient in the log precision.
        """
        share = max(1 - _SMOOTHING, 1 / (self.age + 1))
        surprise = (gradient - self.velocity) * sd
        following = AdaptiveDiagonalStep(
            self.velocity.lerp(gradient, 1 - _MOMENTUM),
            self.mean_noise.lerp(surprise.square_(), share),
            self.precision_noise.lerp(excess.square(), share),
            self.age + 1,
        )
        move = following.mean_noise.clamp(min=1).rsqrt_().mul_(following.velocity).mul_(sd)
        change = following.precision_noise.clamp(min=1).rsqrt_().mul_(excess)
        # A steady pull has no noise to be divided by, so it is clamped.
        move = move.clamp_(-1, 1).mul_(_MEAN_RATE * self.decay)
        return move, change.mul_(_PRECISION_RATE * self.decay), following

    def step(
        self, old: Factor, messages: Messages
    ) -> tuple[DiagonalGaussian, Move, "AdaptiveDiagonalStep"]:
        """Return the factor after one step on these messages, its move, and the next state."""
        assert isinstance(old, DiagonalGaussian)
        sd = old.precision.rsqrt()
        excess = messages.curvature_diagonal / old.precision - 1
        move, change, following = self.after(sd, messages.gradient, excess)
        new = DiagonalGaussian(old.mean + move * sd, old.precision * change.exp())
        # Steps with momentum line up, and so go as far as this many times their own length.
        length = (1 + _MOMENTUM) / (1 - _MOMENTUM) * (move @ move) + change @ change / 2
        return new, Move(self.decay, float(length), self.decay), following
