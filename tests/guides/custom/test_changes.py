"""Data, programs and attributes that change between calls give SVI's objective."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal

from pyro_cvi import AutoNatural
from tests.guides.custom.helpers import positive, real, stepped, swapped, value
from tests.helpers import assert_close, observe, pyro_loss

WAYS = {
    "through a parameter": lambda batch: batch * positive("gain"),
    "through a module": lambda batch: pyro.module("net", NET)(batch[:, None].float())[
        :, 0
    ].double(),
    "with a gradient": lambda batch: batch.clone().requires_grad_(),
}
NET = torch.nn.Linear(1, 1, dtype=torch.float32)
torch.nn.init.ones_(NET.weight), torch.nn.init.zeros_(NET.bias)


def behind(way):
    def model(batch):
        observe(dist.Normal(pyro.sample("mean", dist.Normal(0.0, 10.0)), 1.0), WAYS[way](batch))

    return model


@pytest.mark.parametrize("way", WAYS)
def test_batches_behind_a_parameter_are_averaged(way):
    y, means = torch.randn(200) + 1, []
    cvi = swapped(model := behind(way), guide := AutoNormal(model), rate=1e-5)
    for batch in 3 * y.split(10):
        cvi.step(batch)
        means.append(guide.median()["mean"].item())
    assert torch.tensor(means[-20:]).std() < 0.15


def test_a_parameter_that_moves_is_no_change_of_the_data():
    cvi = swapped(model := behind("through a parameter"), guide := AutoNormal(model), rate=0.05)
    y = torch.full((10,), 2.0) + torch.randn(10)
    stepped(cvi, 12, y)  # before q's first rest
    gain = value("gain").clone()
    cvi.step(y)
    assert_close(guide.median()["mean"], gain * y.sum() / 10.01, atol=1e-6)


def located(y):
    observe(dist.Normal(pyro.sample("mean", dist.Normal(0.0, 10.0)), 1.0), y)


@pytest.mark.parametrize("kind", [AutoNormal, AutoNatural])
def test_a_new_model_counts(kind):
    cvi = swapped(located, guide := kind(located))
    cvi.step(torch.ones(9))
    cvi.model = lambda y: located(y + 5)
    stepped(cvi, 3, torch.ones(9))
    assert_close(guide.median()["mean"], 6 * 9 / 9.01, atol=1e-6)


@pytest.mark.parametrize("second", [AutoNormal, AutoNatural])
@pytest.mark.parametrize("first", [AutoNormal, AutoNatural])
def test_a_new_guide_counts(first, second):
    cvi = swapped(located, old := first(located))
    cvi.step(torch.ones(9))
    before = old.median()["mean"].clone()
    pyro.clear_param_store()
    cvi.guide = second(located)
    stepped(cvi, 3, torch.zeros(9))
    assert_close(cvi.guide.median()["mean"], 0.0, atol=1e-6)
    assert before > 0.99


def test_the_loss_is_that_of_the_q_which_these_arguments_select():
    def guide(task):
        loc, scale = real("loc", torch.zeros(3)), positive("scale", torch.ones(3))
        pyro.sample("mean", dist.Normal(loc[task], scale[task]))

    def model(task):
        located(torch.ones(9))

    stepped(cvi := swapped(model, guide), 3, 0)
    expected, error = pyro_loss(model, guide, 1, particles=500)
    assert_close(cvi.evaluate_loss(1), expected, atol=4 * error)
    cvi.step(1)
    assert_close(value("loc"), [9 / 9.01, 9 / 9.01, 0.0], atol=1e-6)


def test_enumeration_beside_a_sampled_term():
    def model(points):
        with pyro.plate("clusters", 2):
            centre = pyro.sample("centre", dist.Normal(torch.zeros(3), 3.0).to_event(1))
            root = pyro.sample("root", dist.LKJCholesky(3, 1.0))
        with pyro.plate("rows", len(points)):
            k = pyro.sample("k", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
            pyro.sample("point", dist.MultivariateNormal(centre[k], scale_tril=root[k]), obs=points)

    points = torch.randn(30, 3) + 3 * torch.tensor([1.0, -1.0]).repeat(15)[:, None]
    guide = AutoNormal(pyro.poutine.block(model, hide=["k"]))
    elbo = TraceEnum_ELBO(max_plate_nesting=1, num_particles=1)
    stepped(cvi := swapped(model, guide, loss=elbo), 10, points)
    expected = TraceEnum_ELBO(max_plate_nesting=1, num_particles=100).loss(model, guide, points)
    assert_close(cvi.evaluate_loss(points), expected, atol=1.5)
    assert_close(guide.median()["centre"].mean(-1).sort().values, [-3.0, 3.0], atol=0.5)
