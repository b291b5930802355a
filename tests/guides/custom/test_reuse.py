"""A step keeps the last plan only if nothing that the plan depends on has changed."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide

from pyro_cvi import CVI, AutoNatural
from tests.guides.custom.helpers import stepped
from tests.helpers import assert_close, normal_vector, observe, pyro_loss
from tests.zoo import ZOO, data

CHANGES = {
    "in place": lambda held: held["x"].mul_(2),
    "through data": lambda held: held["x"].data.mul_(2),
    "through numpy": lambda held: held["y"].numpy().fill(1.0),
    "a new tensor": lambda held: held.update(y=1 - held["y"]),
    "the old tensor": lambda held: [old := held["x"], held.update(x=old.clone()), old.zero_()],
    "a number": lambda held: held.update(gain=3.0),
    "a function": lambda held: held.update(link=torch.sin),
    "a slice": lambda held: held.update(columns=slice(1, 3)),
    "an array": lambda held: held["order"].sort(),
    "a scale": lambda held: held.update(scale=0.5),
    "a mask": lambda held: held["mask"].copy_(torch.arange(20) < 5),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", [autoguide.AutoNormal, AutoNatural])
def test_every_change_is_seen(change, kind):
    held = {
        "x": torch.randn(20, 2),
        "y": torch.bernoulli(torch.full((20,), 0.5)),
        "gain": 1.0,
        "link": torch.tanh,
        "columns": slice(0, 2),
        "order": np.array([2, 0, 1]),
        "scale": 1.0,
        "mask": torch.ones(20, dtype=torch.bool),
    }

    def model():
        logits = held["link"](held["x"] @ normal_vector("w", 3)[held["order"]][held["columns"]])
        with poutine.scale(scale=held["scale"]), poutine.mask(mask=held["mask"]):
            observe(dist.Bernoulli(logits=held["gain"] * logits), held["y"])

    cvi = CVI(model, guide := kind(model))
    stepped(cvi, 2)
    plans = cvi._driver.engine.analysis.cache
    plan = plans._last_step.plan
    cvi.step()
    assert plans._last_step.plan is plan
    CHANGES[change](held)
    assert_close(CVI(model, guide).evaluate_loss(), cvi.step())
    assert plans._last_step.plan is not plan


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, AutoNatural])
@pytest.mark.parametrize("change", ["data", "data with a gradient", "q"])
def test_a_q_at_its_optimum_does_not_rest_through_a_change(kind, change):
    x, y = torch.randn(20_000, 1), torch.randn(20_000)
    x.requires_grad_(change == "data with a gradient")

    def model():
        observe(dist.Normal(x @ normal_vector("w", 1), 1.0), y)

    cvi = CVI(model, guide := kind(model))
    stepped(cvi, 4)
    (next(guide.parameters()) if change == "q" else x).data[-1] += 3
    assert_close(CVI(model, guide).evaluate_loss(), cvi.step())
    stepped(cvi, 4)
    assert_close(guide.median()["w"], y @ x / (1 + x.square().sum()), 1e-3)


BEYOND_AUTONORMAL = ("wishart", "mixture", "loop", "hidden_markov", "spike", "binomial_latent")
CONTINUOUS = [name for name in ZOO if not any(part in name for part in BEYOND_AUTONORMAL)]


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_zoo_under_autonormal(name):
    model, _, target = ZOO[name]
    x, y = data(target)
    cvi = CVI(model, guide := autoguide.AutoNormal(model))
    losses = stepped(cvi, 12, x, y)
    loss, error = pyro_loss(model, guide, x, y, particles=100)
    assert abs(cvi.evaluate_loss(x, y) - loss) < 5 * error + 0.05 and loss < losses[0]
    assert all(site.adopted is not False for site in cvi.explain(x, y).values())


def test_a_recording_follows_a_latent_through_as_tensor():
    x, y = torch.randn(20), torch.randn(20)

    def model(x, y):
        observe(dist.Normal(torch.as_tensor(x * normal_vector("w", 1)), 1.0), y)

    cvi = CVI(model, guide := autoguide.AutoNormal(model), step_size=1.0)
    for shift in range(12):  # enough changes of the data for the analysis to be recorded
        cvi.step(x + shift, y)
    assert cvi.explain(x, y)["y"].kind == "conjugate"
    assert_close(guide.median()["w"][0], (x + shift) @ y / (1 + (x + shift).square().sum()))
