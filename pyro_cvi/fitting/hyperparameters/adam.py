"""Adam with a rate of its own for each tensor, for parameters whose gradient is noisy.

A rate grows while the gradients keep pointing the way that the tensor has been moving, and falls
while they point back.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

# The first rate of a scalar. A larger tensor moves in more directions at once, so its first rate is
# divided by this power of its size.
_FIRST_RATE = 0.05
_SIZE_EXPONENT = 0.25
_MOMENTUM = 0.8  # Adam's β₁, which averages the gradient over about five steps
_SMOOTHING = 0.98  # Adam's β₂, which averages its square over about fifty
_ADAPTATION = 0.1  # the most by which the logarithm of a rate changes in one step
# A rate that starts at its longest stride must fall sooner, and its first gradients are far larger.
# These then take the place of the two above.
_STRIDE_SMOOTHING = 0.9
_STRIDE_ADAPTATION = 0.3
# Such a tensor can move by at least this many strides as the number of steps grows by a factor e.
_LEAST_TRAVEL = 5.0
_COSINE_EPS = 1e-30  # torch's default would shrink the cosine of a small gradient


@dataclass(frozen=True)
class Moments:
    """Adam's state for one tensor. Checkpoints hold its fields by name."""

    mean: Tensor  # m, the running mean of the gradient
    square: Tensor  # v, the running mean of its square
    rate: Tensor
    steps: int

    def after(self, gradient: Tensor, adapts: bool, stride: Tensor | None) -> "Moments":
        """Return the state after one more gradient.

        With ``adapts``, the log rate changes in proportion to the cosine between the gradient and
        the last direction. ``stride`` is the greatest rate, if one is known.
        """
        agreement = torch.cosine_similarity(
            self.direction.reshape(-1), gradient.reshape(-1), 0, _COSINE_EPS
        )
        steps = self.steps + 1
        adaptation = _ADAPTATION if stride is None else _STRIDE_ADAPTATION
        smoothing = _SMOOTHING if stride is None else _STRIDE_SMOOTHING
        rate = self.rate
        if adapts:
            rate = rate * (adaptation * agreement).exp()
        # The first steps take plain averages, in place of Adam's correction of the bias.
        mean = self.mean.lerp(gradient, max(1 / steps, 1 - _MOMENTUM))
        square = self.square.lerp(gradient.square(), max(1 / steps, 1 - smoothing))
        if stride is not None:
            # Batches from one pass disagree with each other, which alone would end all movement.
            rate = rate.clamp(stride * min(1, _LEAST_TRAVEL / steps), stride)
        return Moments(mean, square, rate, steps)

    @property
    def direction(self) -> Tensor:
        """The step at a rate of one, m / √v, which is zero where v is."""
        return torch.where(self.square > 0, self.mean * self.square.rsqrt(), 0.0)


@dataclass(frozen=True)
class Adam:
    """The state of each parameter, by name. Checkpoints hold its fields by name."""

    moments: Mapping[str, Moments] = field(default_factory=dict)

    def after(
        self, gradients: Mapping[str, Tensor], adapts: bool, strides: Mapping[str, Tensor]
    ) -> "Adam":
        """Return the state after one more gradient of the ELBO in each named parameter.

        ``adapts`` must be false while the schedule cuts the noise, since rates that went on
        adapting would undo its cuts. ``strides`` has the greatest rate of some parameters. One
        that is new, or has a new shape, starts afresh.
        """
        moments = dict(self.moments)
        for name, gradient in gradients.items():
            stride = strides[name].to(gradient) if name in strides else None
            if name in moments and moments[name].mean.shape == gradient.shape:
                moments[name] = moments[name].after(gradient, adapts, stride)
            else:
                size = max(1, gradient.numel())
                usual = gradient.new_full((), _FIRST_RATE / size**_SIZE_EXPONENT)
                rate = usual if stride is None else stride
                moments[name] = Moments(gradient, gradient.square(), rate, 1)
        return Adam(moments)

    def scatter(self, gradients: Mapping[str, Tensor]) -> Tensor:
        """Return twice the nats that steps on such noisy gradients cost, once they have settled.

        That is the scalar ½ Σ rate · g² / √v, over all elements of the gradients g.
        """
        shares = []
        for name, gradient in gradients.items():
            moments = self.moments[name]
            square = moments.square
            scaled = torch.where(square > 0, gradient.square() * square.rsqrt(), 0.0)
            shares.append(moments.rate * scaled.sum())
        return torch.stack(shares).sum() / 2

    def moves(self) -> dict[str, Tensor]:
        """Return the step rate · m / √v of each parameter, up the ELBO."""
        return {name: moments.rate * moments.direction for name, moments in self.moments.items()}
