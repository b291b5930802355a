"""A GP with a latent value at every training input."""

from typing import Any

import gpytorch
import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from pyro_cvi.errors import ModelError
from pyro_cvi.fitting.loop import FitResult
from pyro_cvi.gp.cvi import CVI
from pyro_cvi.guides.gpytorch.sparse import SparseGP


class FullGP(gpytorch.models.ApproximateGP):
    """A GP with any likelihood and no sparse approximation, in O(N³) time and O(N²) memory.

    Calling it on new inputs gives the posterior's :class:`MultivariateNormal`. If the kernel has a
    batch shape of ``(T,)``, there are T functions and it gives a multitask distribution.

    :param kernel: A GPyTorch kernel.
    :param likelihood: A GPyTorch likelihood.
    :param x: The ``(N, D)`` or ``(N,)`` inputs, whose type and device the modules are given.
    :param y: Their targets.
    :param mean: A GPyTorch mean; zero by default.
    :param jitter: On the kernel's diagonal; GPyTorch's default for the type if ``None``.
    """

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood,
        x: Tensor,
        y: Tensor,
        *,
        mean: gpytorch.means.Mean | None = None,
        jitter: float | None = None,
    ) -> None:
        if not x.is_floating_point() or x.dim() not in (1, 2) or len(x) != len(y):
            raise ModelError(
                f"x must be floats of shape (N, D) or (N,), with one target each, but is {x.dtype} "
                f"of shape {tuple(x.shape)}, with {len(y)} targets."
            )
        batch_shape = torch.Size(kernel.batch_shape)
        q = variational.CholeskyVariationalDistribution(len(x), batch_shape)
        strategy = variational.VariationalStrategy(
            self, x.detach(), q, learn_inducing_locations=False, jitter_val=jitter
        )
        if batch_shape:
            strategy = variational.IndependentMultitaskVariationalStrategy(
                strategy, batch_shape[-1]
            )
        super().__init__(strategy)
        self.covar_module = kernel
        self.likelihood = likelihood
        self.mean_module = gpytorch.means.ZeroMean() if mean is None else mean
        self.to(x.device, x.dtype)
        self.register_buffer("train_targets", y.detach().clone())
        self.eval()

    def forward(self, x: Tensor) -> MultivariateNormal:
        covariance = self.covar_module(x)
        return MultivariateNormal(self.mean_module(x).expand(covariance.shape[:-1]), covariance)

    def fit(self, **options: Any) -> FitResult:
        """Learn the posterior and every parameter that requires a gradient.

        The ``options`` and the scale of the loss are those of :class:`pyro_cvi.gp.CVI`.
        """
        x = SparseGP(self).strategy.inducing_points
        y = self.train_targets
        mll = gpytorch.mlls.VariationalELBO(self.likelihood, self, len(y))
        return CVI(mll, **options).fit(x, y)
