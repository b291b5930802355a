"""Independent truth, and short ways to run the engine."""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO

from pyro_cvi import CVI, AutoNatural


def make(model, *, families=None, covariance="auto", init_loc_fn=None, **options):
    pyro.clear_param_store()
    guide = AutoNatural(model, families=families, covariance=covariance, init_loc_fn=init_loc_fn)
    return CVI(model, guide, **options), guide


def fit(model, *args, **options):
    cvi, guide = make(model, **options)
    result = cvi.fit(*args)
    assert result.converged
    return result, guide, cvi.explain(*args)


def normal_vector(name, size, scale=1.0):
    return pyro.sample(name, dist.Normal(torch.zeros(size), scale).to_event(1))


def observe(distribution, y, name="y"):
    with pyro.plate(f"{name}_rows", len(y), dim=-1):
        return pyro.sample(name, distribution, obs=y)


def squared_exponential(x, length=1.0, variance=1.0, jitter=1e-6):
    x = x.reshape(len(x), -1)
    distances = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist").square()
    return variance * (-distances / (2 * length**2)).exp() + jitter * torch.eye(len(x))


def gaussian_process(name, covariance, mean=0.0):
    return pyro.sample(
        name, dist.MultivariateNormal(torch.zeros(len(covariance)) + mean, covariance)
    )


def regression_data(rows=40, columns=3):
    x = torch.randn(rows, columns)
    return x, x @ torch.linspace(-1, 1, columns) + 0.5 + 0.5 * torch.randn(rows)


def gaussian_posterior(x, y, prior_mean, prior_covariance, noise_sd):
    """Mean, covariance and negative log evidence of a linear model, by dense algebra."""
    precision = torch.linalg.inv(prior_covariance)
    covariance = torch.linalg.inv(precision + x.T @ x / noise_sd**2)
    mean = covariance @ (precision @ prior_mean + x.T @ y / noise_sd**2)
    marginal = x @ prior_covariance @ x.T + noise_sd**2 * torch.eye(len(x))
    evidence = dist.MultivariateNormal(x @ prior_mean, marginal).log_prob(y)
    return mean, covariance, -evidence.item()


def pyro_loss(model, guide, *args, particles=300):
    """Trace_ELBO's mean and standard error. The models need not broadcast over particles."""
    losses = torch.tensor([Trace_ELBO().loss(model, guide, *args) for _ in range(particles)])
    return losses.mean().item(), losses.std().item() / math.sqrt(particles)


def log_joint(model, values, *args):
    return poutine.trace(poutine.condition(model, values)).get_trace(*args).log_prob_sum()


def best_gaussian(log_density, size, nodes=40, diagonal=False, start=None):
    """The optimal Gaussian q and its loss for up to two coordinates, by L-BFGS on a fine grid."""
    axis = torch.linspace(-7, 7, nodes if size > 1 else 20001)
    points = torch.cartesian_prod(*[axis] * size).reshape(-1, size)
    weights = (-0.5 * points.square().sum(-1)).softmax(0)
    mean = torch.zeros(size) if start is None else start.clone()
    raw = torch.eye(size) * -2.0
    optimizer = torch.optim.LBFGS(
        [mean.requires_grad_(), raw.requires_grad_()],
        max_iter=300,
        tolerance_change=1e-13,
        line_search_fn="strong_wolfe",
    )

    def root():
        return raw.diagonal().exp().diag() + (0 if diagonal else raw.tril(-1))

    def closure():
        optimizer.zero_grad()
        entropy = raw.trace() + size / 2 * math.log(2 * math.pi * math.e)
        loss = -(weights @ log_density(mean + points @ root().T) + entropy)
        loss.backward()
        return loss

    optimizer.step(closure)
    return mean.detach(), (root() @ root().T).detach(), closure().item()


def assert_close(actual, expected, atol=1e-8, rtol=0.0):
    actual, expected = (torch.as_tensor(x, dtype=torch.float64) for x in (actual, expected))
    torch.testing.assert_close(actual, expected, atol=atol, rtol=rtol)
