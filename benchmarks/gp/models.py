"""The model and the training loops, as GPyTorch's tutorials have them."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch import variational
from torch import Tensor
from torch.optim.lr_scheduler import LinearLR

from pyro_cvi import gp

Step = Callable[[Tensor, Tensor], None]


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, points: Tensor, natural: bool, learned: bool) -> None:
        kind = "Natural" if natural else "Cholesky"
        q = getattr(variational, f"{kind}VariationalDistribution")(len(points))
        super().__init__(variational.VariationalStrategy(self, points, q, learned))
        rbf = gpytorch.kernels.RBFKernel(ard_num_dims=points.shape[-1] if learned else None)
        self.covar_module = gpytorch.kernels.ScaleKernel(rbf).requires_grad_(learned)
        self.mean_module = gpytorch.means.ConstantMean().requires_grad_(learned)

    def forward(self, x: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def stepping(loss: Callable[..., Tensor], optimizers: list[Any], decay: int = 0) -> Step:
    """With a ``decay``, every rate falls linearly to zero over that many steps."""
    schedules = [LinearLR(each, 1.0, 0.0, decay) for each in optimizers if decay]

    def step(x: Tensor, y: Tensor) -> None:
        for optimizer in optimizers:
            optimizer.zero_grad()
        loss(x, y).backward()
        for each in optimizers + schedules:
            each.step()

    return step


def _adam(mll: Any, rate: float) -> list[Any]:
    learned = [each for each in mll.model.hyperparameters() if each.requires_grad]
    return [torch.optim.Adam(learned, rate)] if learned else []


def with_adam(mll: Any, rate: float) -> Step:
    return stepping(lambda x, y: -mll(mll.model(x), y), [torch.optim.Adam(mll.parameters(), rate)])


def with_ngd(mll: Any, natural_rate: float, rate: float = 0.0, decay: int = 0) -> Step:
    ngd = gpytorch.optim.NGD(mll.model.variational_parameters(), mll.num_data, natural_rate)
    return stepping(lambda x, y: -mll(mll.model(x), y), [ngd, *_adam(mll, rate)], decay)


def with_cvi(mll: Any, rate: float = 0.0) -> Step:
    optimizers = _adam(mll, rate)
    return stepping(gp.CVI(mll, *optimizers).step, optimizers)
