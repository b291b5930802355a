import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from torch.distributions import constraints

from pyro_cvi import CVI
from tests.helpers import gaussian_posterior, normal_vector, observe


def real(name, start=0.0):
    return pyro.param(name, torch.as_tensor(start).clone())


def positive(name, start=1.0):
    return pyro.param(name, torch.as_tensor(start), constraint=constraints.positive)


def value(name):
    return pyro.param(name).detach()


def swapped(model, guide, rate=0.02, loss=None, kind=CVI):
    return kind(model, guide, pyro.optim.Adam({"lr": rate}), loss or Trace_ELBO())


def stepped(inference, steps, *args):
    return [inference.step(*args) for _ in range(steps)]


def linear(x, y):
    observe(dist.Normal(x @ normal_vector("w", x.shape[1]), 0.5), y)


def linear_posterior(x, y):
    return gaussian_posterior(x, y, torch.zeros(x.shape[1]), torch.eye(x.shape[1]), 0.5)


def correlated_data(rows=40, columns=3):
    x = 0.5 * torch.randn(rows, columns) + torch.randn(rows, 1)
    return x, x @ torch.linspace(-1, 1, columns) + 0.5 * torch.randn(rows)


def assert_same_as_svi(make, *args, loss=Trace_ELBO, steps=6):
    """``make`` gives a new model and guide. Returns CVI's report."""
    runs = []
    for kind in (SVI, CVI):
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        inference = swapped(*make(), loss=loss(), kind=kind)
        losses = [*stepped(inference, steps, *args), inference.evaluate_loss(*args)]
        runs.append((losses, {name: x.tolist() for name, x in pyro.get_param_store().items()}))
    assert runs[0] == runs[1]
    return inference.explain(*args)
