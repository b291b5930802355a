"""Fits that between them use all that a checkpoint holds. Each call is as in a new process."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoLowRankMultivariateNormal, AutoNormal
from pyro.nn import PyroModule, PyroParam
from torch import nn
from torch.distributions import constraints

from pyro_cvi import CVI, AutoNatural
from tests.helpers import normal_vector, observe
from tests.zoo import ZOO

X = torch.linspace(-3, 7, 90, dtype=torch.float64).reshape(30, 3).square().sin()
REAL = X @ X.new_tensor([1.0, -0.5, 0.2]) + 0.5 * X.sum(-1).mul(9).cos()
LABELS = (REAL > 0).double()


def natural(name, y=REAL, **options):
    model = ZOO[name][0]
    return lambda: (CVI(model, AutoNatural(model), **options), (X, y))


def batches(x, y):
    sd = pyro.param("sd", torch.tensor(1.0), constraint=constraints.interval(0.1, 9.0))
    w = normal_vector("w", 3, sd)
    with pyro.plate("rows", len(x), subsample_size=7) as rows:
        noise = pyro.sample("noise", dist.Normal(0.0, 0.3))
        pyro.sample("y", dist.Bernoulli(logits=x[rows] @ w + noise), obs=y[rows])


def kernel(x, y):
    power = pyro.param("power", torch.tensor(1.0), constraint=constraints.positive)
    observe(dist.Bernoulli(logits=x.abs() ** power @ normal_vector("w", 3)), y)


class Features(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer, self.norm = PyroModule[nn.Linear](3, 2), nn.BatchNorm1d(2, affine=False)
        self.sd = PyroParam(torch.tensor(1.0), constraints.positive)

    def forward(self, x, y):
        observe(dist.Normal(self.norm(self.layer(x)) @ normal_vector("w", 2), self.sd), y)


def with_a_module():
    model = Features()
    return CVI(model, AutoNatural(model), pyro.optim.Adam({"lr": 0.05})), (X, REAL)


def with_a_registered_network():
    network = nn.Linear(3, 2)

    def model(x, y):
        features = pyro.module("network", network)(x).tanh()
        observe(dist.Normal(features @ normal_vector("w", 2), 0.5), y)

    optim = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.9})
    return CVI(model, AutoNormal(model), optim, Trace_ELBO()), (X, REAL)


def adopted(kind, name):
    model = ZOO[name][0]
    return lambda: (CVI(model, kind(model), pyro.optim.Adam({}), Trace_ELBO()), (X, REAL))


def nothing_adopted():
    def guide(x, y):
        pyro.sample("w", dist.Laplace(pyro.param("loc", torch.zeros(3)), 0.2).to_event(1))

    return CVI(kernel, guide), (X, LABELS)


PROGRAMS = {
    "a rate that is a function of the step": natural("student", step_size=lambda t: 1 / (2 + t)),
    "Anderson": natural("non_centred"),
    "SQUAREM": natural("tied_mixture"),
    "draws": natural("student", expectation="sampled"),
    "a dual block": natural("wide", LABELS),
    "batches": lambda: (CVI(batches, AutoNatural(batches)), (X, LABELS)),
    "L-BFGS": lambda: (CVI(kernel, AutoNatural(kernel)), (X, LABELS)),
    "a module": with_a_module,
    "pyro.module": with_a_registered_network,
    "AutoNormal": adopted(AutoNormal, "cauchy"),
    "AutoDelta": adopted(AutoDelta, "cauchy"),
    "low rank": adopted(AutoLowRankMultivariateNormal, "non_centred"),
    "nothing adopted": nothing_adopted,
}


def started(name, seed=0):
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    return PROGRAMS[name]()
