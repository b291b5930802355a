"""GPyTorch models as a user would write them, and data for them."""

import gpytorch
import torch
from gpytorch import kernels, likelihoods, means, variational
from torch.utils.data import DataLoader, TensorDataset

from pyro_cvi import gp

STRATEGIES = {
    "whitened": variational.VariationalStrategy,
    "unwhitened": variational.UnwhitenedVariationalStrategy,
}
DISTRIBUTIONS = {
    "cholesky": variational.CholeskyVariationalDistribution,
    "natural": variational.NaturalVariationalDistribution,
    "tril-natural": variational.TrilNaturalVariationalDistribution,
    "mean-field": variational.MeanFieldVariationalDistribution,
}


class Model(gpytorch.models.ApproximateGP):
    def __init__(
        self,
        points,
        strategy="whitened",
        distribution="cholesky",
        batch=(),
        wrap=lambda strategy: strategy,
        moves=True,
        jitter=None,
    ):
        batch = torch.Size(batch)
        count = len(points) if points.dim() == 1 else points.shape[-2]
        q = DISTRIBUTIONS.get(distribution, distribution)(count, batch_shape=batch)
        plain = STRATEGIES.get(strategy, strategy)(self, points, q, moves, jitter_val=jitter)
        super().__init__(wrap(plain))
        self.mean_module = means.ConstantMean(batch_shape=batch)
        self.covar_module = kernels.ScaleKernel(
            kernels.RBFKernel(batch_shape=batch), batch_shape=batch
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def independent(tasks, **options):
    return lambda plain: variational.IndependentMultitaskVariationalStrategy(
        plain, tasks, **options
    )


def coregionalized(tasks, latents, **options):
    return lambda plain: variational.LMCVariationalStrategy(plain, tasks, latents, **options)


def is_variational(name):
    return "_variational_distribution" in name


def setup(model, likelihood, count, frozen=False, beta=1.0, **options):
    mll = gpytorch.mlls.VariationalELBO(likelihood, model, count, beta=beta)
    for name, parameter in mll.named_parameters() if frozen else ():
        parameter.requires_grad_(is_variational(name))
    return gp.CVI(mll, **options), mll


def their_loss(mll, x, y, **kwargs):
    with gpytorch.settings.fast_computations(False, False, False):
        return -mll(mll.model(x, **kwargs), y).sum()


def largest_gradient(mll, x, y, variational_only=True, **kwargs):
    """Of GPyTorch's own objective, in nats."""
    named = [(n, p) for n, p in mll.named_parameters() if p.requires_grad]
    leaves = [p for name, p in named if is_variational(name) or not variational_only]
    gradients = torch.autograd.grad(their_loss(mll, x, y, **kwargs), leaves)
    return mll.num_data * max(each.abs().max().item() for each in gradients)


def curve(rows=80):
    x = 6 * torch.rand(rows) - 3
    return x, 2 * (1.5 * x).sin()


def grid(count=8):
    return torch.linspace(-3, 3, count)


def labels(f):
    return torch.bernoulli(torch.special.ndtr(f))


def noisy(f):
    return f + 0.3 * torch.randn_like(f)


class SoftplusPoisson(likelihoods._OneDimensionalLikelihood):
    def forward(self, f):
        return torch.distributions.Poisson(torch.nn.functional.softplus(f))


Poisson = getattr(likelihoods, "PoissonLikelihood", SoftplusPoisson)  # GPyTorch 1.13 has none
LIKELIHOODS = {
    "bernoulli": (likelihoods.BernoulliLikelihood, labels),
    "gaussian": (likelihoods.GaussianLikelihood, noisy),
    "student": (
        likelihoods.StudentTLikelihood,
        lambda f: noisy(f) + 5 * (torch.rand_like(f) < 0.05),
    ),
    "laplace": (likelihoods.LaplaceLikelihood, noisy),
    "beta": (likelihoods.BetaLikelihood, lambda f: noisy(f).sigmoid()),
    "poisson": (Poisson, lambda f: torch.poisson(f.exp())),
}


class Logistic(likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *args, **kwargs):
        return torch.distributions.Bernoulli(logits=function_samples)


def train(mll, batches, rate=0.1, epochs=1, model=None):
    """A GPyTorch loop, but for the two lines that name ``cvi``."""
    optimizer = torch.optim.Adam(torch.nn.ModuleList([mll, model or mll]).parameters(), rate)
    cvi = gp.CVI(mll, optimizer, model=model)
    for _ in range(epochs):
        for x, y in batches:
            optimizer.zero_grad()
            loss = cvi.step(x, y)
            loss.backward()
            optimizer.step()
    return cvi


def loader(x, y, size):
    return DataLoader(TensorDataset(x, y), size, shuffle=True)
