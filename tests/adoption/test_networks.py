"""Large opaque models on minibatches."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide

from pyro_cvi import CVI, AutoNatural
from tests.adoption.helpers import real, stepped, swapped, value
from tests.helpers import assert_close, normal_vector, pyro_loss


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, AutoNatural])
def test_stiff_weights_reach_the_diagonal_optimum(kind):
    """The clamp never acts, so the optimum is a linear model's."""
    x = 0.05 * torch.randn(200, 600) + 0.1 * torch.randn(200, 1)
    y = x @ torch.randn(600) + 0.5 * torch.randn(200)

    def model(batch):
        w = normal_vector("w", 600)
        with pyro.plate("rows", 200, subsample_size=batch) as rows:
            mean = x[rows] @ w.clamp(min=-1e3) if batch else x @ w
            pyro.sample("y", dist.Normal(mean, 0.5), obs=y[rows])

    best = CVI(model, exact := AutoNatural(model, covariance="diagonal")).fit(None)
    pyro.clear_param_store()
    cvi = CVI(model, guide := kind(model), num_samples=2)
    stepped(cvi, 600, 100)
    assert cvi._driver.engine.control.normalizers
    assert pyro_loss(model, guide, None)[0] < best.loss + 0.03 * 600
    assert (guide.median()["w"] - exact.median()["w"]).square().mean() < 0.05


def network(x, y):
    first = pyro.sample("first", dist.Normal(torch.zeros(2, 40), 1.0).to_event(2))
    second = pyro.sample("second", dist.Normal(torch.zeros(40, 40), 0.3).to_event(2))
    with pyro.plate("rows", len(x), subsample_size=200) as rows:
        logits = ((x[rows] @ first).tanh() @ second).tanh()
        logits = logits @ torch.linspace(-1, 1, 40) + real("bias")
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y[rows])


def test_a_network_is_stepped_without_tracing_until_it_changes(float32):
    x = torch.randn(2000, 2)
    y, guide = torch.bernoulli((4 * x[:, 0] + 2).sigmoid()), autoguide.AutoNormal(network)
    cvi = swapped(network, guide, 0.05)
    losses = torch.tensor(stepped(cvi, 300, x, y))
    assert cvi._driver.engine.control.steps < 30
    assert value("bias") > 0.5
    loss, error = pyro_loss(network, guide, x, y, particles=50)
    assert abs(losses[-50:].mean() - loss) < 6 * error and loss < 0.6 * losses[0]
    before = guide.locs.second.clone()
    with pytest.raises(ValueError, match="site 'y'"), pyro.validation_enabled(False):
        cvi.step(x * torch.nan, y)
    assert_close(guide.locs.second.detach(), before.detach(), atol=0)


def test_a_networks_small_layers_join_its_large_one():
    def model():
        w, b = normal_vector("w", 600), normal_vector("b", 100)
        pyro.factor("y", (w.reshape(6, 100) + b).relu().sum(0).tanh().prod())

    site = CVI(model, AutoNatural(model)).explain()["b"]
    assert (site.structure, site.block) == ("diagonal", ("b", "w"))
