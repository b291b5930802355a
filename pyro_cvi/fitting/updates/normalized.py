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
_MEAN_RATE, _PRECISION_RATE, _HALVED_AFTER = 1.5, 0.2, 70
_MOMENTUM, _SMOOTHING = 0.97, 0.98


@dataclass(frozen=True)
class AdaptiveDiagonalStep:
    velocity: Tensor  # the running mean of the gradient in the mean
    mean_noise: Tensor  # running mean squares, in the Fisher metric
    precision_noise: Tensor
    age: int = 0

    @staticmethod
    def at_rest(like: Tensor) -> "AdaptiveDiagonalStep":
        zeros = torch.zeros_like(like)
        return AdaptiveDiagonalStep(zeros, zeros, zeros)

    @property
    def decay(self) -> float:
        return 1 / (1 + self.age / _HALVED_AFTER)

    def to(self, like: Tensor) -> "AdaptiveDiagonalStep":
        velocity, noise = self.velocity.to(like), self.mean_noise.to(like)
        return AdaptiveDiagonalStep(velocity, noise, self.precision_noise.to(like), self.age)

    def after(
        self, sd: Tensor, gradient: Tensor, excess: Tensor
    ) -> tuple[Tensor, Tensor, "AdaptiveDiagonalStep"]:
        """The mean's move in sds, the change in the log precision, and the next state.

        ``excess`` is the curvature over the precision, less one.
        """
        share, surprise = max(1 - _SMOOTHING, 1 / (self.age + 1)), (gradient - self.velocity) * sd
        following = AdaptiveDiagonalStep(
            self.velocity.lerp(gradient, 1 - _MOMENTUM),
            self.mean_noise.lerp(surprise.square_(), share),
            self.precision_noise.lerp(excess.square(), share),
            self.age + 1,
        )
        move = following.mean_noise.clamp(min=1).rsqrt_().mul_(following.velocity).mul_(sd)
        change = following.precision_noise.clamp(min=1).rsqrt_().mul_(excess)
        # A steady pull has no noise to be divided by.
        move = move.clamp_(-1, 1).mul_(_MEAN_RATE * self.decay)
        return move, change.mul_(_PRECISION_RATE * self.decay), following

    def step(
        self, old: Factor, messages: Messages
    ) -> tuple[DiagonalGaussian, Move, "AdaptiveDiagonalStep"]:
        assert isinstance(old, DiagonalGaussian)
        sd, excess = old.precision.rsqrt(), messages.curvature_diagonal / old.precision - 1
        move, change, following = self.after(sd, messages.gradient, excess)
        new = DiagonalGaussian(old.mean + move * sd, old.precision * change.exp())
        # Steps with momentum line up, and so go as far as this many times their own length.
        length = (1 + _MOMENTUM) / (1 - _MOMENTUM) * (move @ move) + change @ change / 2
        return new, Move(self.decay, float(length), self.decay), following
