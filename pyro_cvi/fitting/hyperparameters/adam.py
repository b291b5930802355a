"""Adam with a rate of its own for each tensor, for parameters whose gradient is noisy.

A rate grows while the gradients keep pointing the way that the tensor has been moving, and falls
while they point back.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

_FIRST_RATE = 0.05  # for a scalar; larger tensors start lower
_MOMENTUM, _SMOOTHING = 0.8, 0.98
_ADAPTATION = 0.1
# A rate that starts at its longest stride must fall sooner, and its first gradients are far larger.
_FROM_A_STRIDE = 0.3, 0.9
_LEAST_TRAVEL = 5.0  # strides, as the number of steps grows by a factor of e


@dataclass(frozen=True)
class Moments:
    mean: Tensor
    square: Tensor
    rate: Tensor
    steps: int

    def after(self, gradient: Tensor, adapts: bool, stride: Tensor | None) -> "Moments":
        agreement = torch.cosine_similarity(
            self.direction.reshape(-1), gradient.reshape(-1), 0, 1e-30
        )
        steps = self.steps + 1
        pace, smoothing = (_ADAPTATION, _SMOOTHING) if stride is None else _FROM_A_STRIDE
        rate = self.rate * (pace * agreement).exp() if adapts else self.rate
        return Moments(
            self.mean.lerp(gradient, max(1 / steps, 1 - _MOMENTUM)),
            self.square.lerp(gradient.square(), max(1 / steps, 1 - smoothing)),
            # Batches from one pass disagree with each other, which alone would end all movement.
            rate if stride is None else rate.clamp(stride * min(1, _LEAST_TRAVEL / steps), stride),
            steps,
        )

    @property
    def direction(self) -> Tensor:
        return torch.where(self.square > 0, self.mean * self.square.rsqrt(), 0.0)


@dataclass(frozen=True)
class Adam:
    moments: Mapping[str, Moments] = field(default_factory=dict)

    def after(
        self, gradients: Mapping[str, Tensor], adapts: bool, strides: Mapping[str, Tensor]
    ) -> "Adam":
        """Rates that went on adapting would undo the schedule's cuts."""
        moments = dict(self.moments)
        for name, gradient in gradients.items():
            stride = strides[name].to(gradient) if name in strides else None
            if name in moments and moments[name].mean.shape == gradient.shape:
                moments[name] = moments[name].after(gradient, adapts, stride)
            else:
                usual = gradient.new_full((), _FIRST_RATE / max(1, gradient.numel()) ** 0.25)
                rate = usual if stride is None else stride
                moments[name] = Moments(gradient, gradient.square(), rate, 1)
        return Adam(moments)

    def scatter(self, gradients: Mapping[str, Tensor]) -> Tensor:
        """Twice the nats that steps on such noisy gradients cost, once they have settled."""
        shares = (
            own.rate * torch.where(own.square > 0, x.square() * own.square.rsqrt(), 0.0).sum()
            for name, x in gradients.items()
            for own in [self.moments[name]]
        )
        return torch.stack(list(shares)).sum() / 2

    def moves(self) -> dict[str, Tensor]:
        return {name: each.rate * each.direction for name, each in self.moments.items()}
