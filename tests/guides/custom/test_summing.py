"""Where a q for the enumerated latents is loose, the loss's own sum becomes the term."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, config_enumerate
from pyro.infer.autoguide import AutoNormal
from pyro.optim import Adam

from pyro_cvi import CVI
from pyro_cvi.guides.custom.summing import run_summed
from tests.helpers import assert_close, best_gaussian


def mixture(y):
    with pyro.plate("rows", 6), poutine.scale(scale=3.0):
        z = pyro.sample("z", dist.Categorical(torch.tensor([0.2, 0.3, 0.5])))
        with poutine.mask(mask=y[:, 0] > 0):
            pyro.sample("y", dist.Normal(z - 1.0, 1.0), obs=y[:, 1])
    pyro.sample("apart", dist.Normal(0.0, 1.0), obs=y[0, 0])


def nested(y):
    with pyro.plate("groups", 4, dim=-1):
        a = pyro.sample("a", dist.Bernoulli(0.3))
        with pyro.plate("members", 6, dim=-2):
            b = pyro.sample("b", dist.Bernoulli(0.2 + 0.5 * a))
            pyro.sample("y", dist.Normal(a - b, 1.0), obs=y)


def chain(y):
    state, moves = 0, torch.tensor([[0.8, 0.2], [0.4, 0.6]])
    with pyro.plate("series", 4):
        for time in pyro.markov(range(6)):
            state = pyro.sample(f"state_{time}", dist.Categorical(moves[state]))
            pyro.sample(f"y_{time}", dist.Normal(1.0 * state, 1.0), obs=y[time])


@pytest.mark.parametrize("model", [mixture, nested, chain])
def test_the_sum_is_pyros(model):
    y, model = torch.randn(6, 4), config_enumerate(model)
    summed = Trace_ELBO().loss(lambda: run_summed(lambda: model(y), 2), lambda: None)
    assert_close(summed, TraceEnum_ELBO(max_plate_nesting=2).loss(model, lambda y: None, y))


@pytest.mark.parametrize("way", ["step", "fit"])
def test_a_loose_bound_gives_way_to_the_optimum_of_the_users_elbo(way):
    y = torch.tensor([0.0, 1.0] * 15)
    chances = torch.tensor([0.52, 0.48])

    @config_enumerate
    def model():
        with pyro.plate("groups", 10):
            logit = pyro.sample("logit", dist.Normal(0.0, 2.0))
            with pyro.plate("rows", len(y)):
                z = pyro.sample("z", dist.Bernoulli(logits=logit))
                pyro.sample("y", dist.Bernoulli(chances[z.long()]), obs=y[:, None])

    def log_density(points):
        chance = chances[0] + (chances[1] - chances[0]) * points.sigmoid()
        return dist.Normal(0.0, 2.0).log_prob(points[:, 0]) + dist.Bernoulli(chance).log_prob(
            y
        ).sum(1)

    guide = AutoNormal(poutine.block(model, hide=["z"]))
    cvi = CVI(model, guide, Adam({"lr": 1e-6}), TraceEnum_ELBO(max_plate_nesting=2))
    for _ in range(60 if way == "step" else 1):
        getattr(cvi, way)()
    _, covariance, loss = best_gaussian(log_density, 1)
    assert "summed out exactly" in cvi.explain()["z"].note and cvi.explain()["logit"].adopted
    assert_close(cvi.evaluate_loss(), 10 * loss, atol=0.3)
    assert_close(guide.scales.logit, covariance[0].sqrt().expand(10), rtol=0.1)
