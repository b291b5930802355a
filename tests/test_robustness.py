"""Copies of a fit, ``python -O``, and assertions that fail inside a library."""

import copy
import subprocess
import sys

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoNormal

import pyro_cvi.gp
from pyro_cvi import AutoNatural
from pyro_cvi.errors import CVIError
from tests.gp import models
from tests.guides.custom.helpers import stepped, swapped
from tests.helpers import assert_close, make, observe


def located(y):
    observe(dist.Normal(pyro.sample("mean", dist.Normal(0.0, 10.0)), 1.0), y)


@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("kind", [AutoNatural, AutoNormal])
def test_a_deep_copy_goes_its_own_way(kind, steps):
    with pyro.settings.context(module_local_params=True):
        stepped(cvi := swapped(located, kind(located)), steps, torch.ones(9))
        twin = copy.deepcopy(cvi)
        twin.fit(torch.full((9,), 5.0))
        cvi.fit(torch.ones(9))
        assert_close(twin.guide.median()["mean"], 45 / 9.01, atol=1e-6)
        assert_close(cvi.guide.median()["mean"], 9 / 9.01, atol=1e-6)


@pytest.mark.parametrize("kind", [AutoNatural, AutoNormal])
def test_a_deep_copy_keeps_the_schedule(kind):
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.poutine.scale(scale=10.0):
            observe(dist.Normal(mean, 1.0), y)

    batches = torch.randn(18, 5)
    cvi = swapped(model, kind(model))
    for batch in batches[:-1]:
        cvi.step(batch)
    twin, state = copy.deepcopy(cvi), cvi.state_dict()
    twin.step(batches[-1])
    found = twin.guide.median()["mean"].clone()
    cvi.load_state_dict(state)
    cvi.step(batches[-1])
    assert_close(found, cvi.guide.median()["mean"])


def test_a_deep_copy_of_a_gp_fit():
    x, f = models.curve(30)
    y, likelihood = models.labels(f), gpytorch.likelihoods.BernoulliLikelihood()
    mll = gpytorch.mlls.VariationalELBO(likelihood, models.Model(models.grid(4)), 30)
    cvi = pyro_cvi.gp.CVI(mll, torch.optim.Adam(mll.model.hyperparameters()))
    cvi.step(x, y).backward()
    twin, before = copy.deepcopy(cvi), cvi.evaluate_loss(x, y)
    losses = [twin.step(x, y).item() for _ in range(2)]
    assert cvi.evaluate_loss(x, y) == before
    assert_close([cvi.step(x, y).item() for _ in range(2)], losses)


WITHOUT_ASSERTS = """
import gpytorch, pyro, pyro.distributions as dist, torch
from pyro_cvi import CVI, AutoNatural
from pyro_cvi.gp import FullGP

x = torch.linspace(-2, 2, 20)
likelihood = gpytorch.likelihoods.BernoulliLikelihood()
gp = FullGP(gpytorch.kernels.RBFKernel(), likelihood, x, (x > 0).float())
gp.fit()

def mixture():
    means = pyro.sample("means", dist.Normal(torch.zeros(2), 9.0).to_event(1))
    with pyro.plate("rows", 20):
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("y", dist.StudentT(5.0, means[z], 1.0), obs=5 * x.sign())

CVI(mixture, guide := AutoNatural(mixture)).fit()
print(bool(gp(x).mean[-1] > 0), guide.median()["means"].round().sort().values.tolist())
"""


def test_optimized_python():
    run = subprocess.run(
        [sys.executable, "-O", "-c", WITHOUT_ASSERTS], capture_output=True, text=True
    )
    assert run.stdout.strip() == "True [-5.0, 5.0]", run.stderr


def test_an_assertion_in_a_library_is_explained_and_the_users_own_is_not():
    def model(check):
        assert check, "the user's own"
        pyro.sample("w", dist.GaussianHMM(*[None] * 5))

    with pytest.raises(CVIError, match="Site 'w'.*breaks an assumption of .*hmm"):
        make(model)[0].step(True)
    with pytest.raises(AssertionError, match="the user's own") as raised:
        make(model)[0].step(False)
    assert not isinstance(raised.value, CVIError)
