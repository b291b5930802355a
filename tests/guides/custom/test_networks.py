"""Large opaque models on minibatches."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide

from pyro_cvi import CVI, AutoNatural
from tests.guides.custom.helpers import real, stepped, swapped, value
from tests.helpers import normal_vector, pyro_loss


@pytest.mark.parametrize("kind, steps", [(autoguide.AutoNormal, 1200), (AutoNatural, 300)])
def test_stiff_weights_approach_the_diagonal_optimum(kind, steps):
    """The clamp never acts, so the optimum is a linear model's."""
    x = 0.05 * torch.randn(200, 600) + 0.1 * torch.randn(200, 1)
    y = x @ torch.randn(600) + 0.5 * torch.randn(200)

    def model():
        w = normal_vector("w", 600).clamp(min=-1e3)
        with pyro.plate("rows", 200, subsample_size=100) as rows:
            pyro.sample("y", dist.Normal(x[rows] @ w, 0.5), obs=y[rows])

    def excess():
        mean, high = guide.quantiles([0.5, 0.841344746])["w"]
        error = mean - torch.linalg.solve(precision, 4 * x.T @ y)
        ratios = (high - mean) ** 2 * precision.diagonal()
        return (error @ precision @ error + (ratios - 1 - ratios.log()).sum()) / 2

    precision, cvi = torch.eye(600) + 4 * x.T @ x, CVI(model, guide := kind(model))
    guide()
    first = excess()
    stepped(cvi, steps)
    assert cvi._driver.engine.state.current.normalizers
    assert excess() < min(0.2 * 600, first / 10)


def network(x, y):
    first = pyro.sample("first", dist.Normal(torch.zeros(2, 40), 1.0).to_event(2))
    second = pyro.sample("second", dist.Normal(torch.zeros(40, 40), 0.3).to_event(2))
    with pyro.plate("rows", len(x), subsample_size=200) as rows:
        logits = ((x[rows] @ first).tanh() @ second).tanh()
        logits = logits @ torch.linspace(-1, 1, 40) + real("bias")
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y[rows])


def test_a_network_takes_few_of_the_engines_steps(float32):
    x = torch.randn(2000, 2)
    y, guide = torch.bernoulli((4 * x[:, 0] + 2).sigmoid()), autoguide.AutoNormal(network)
    cvi = swapped(network, guide, 0.05)
    losses = torch.tensor(stepped(cvi, 300, x, y))
    assert cvi._driver.engine.state.current.steps < 30
    assert value("bias") > 0.5
    loss, error = pyro_loss(network, guide, x, y, particles=50)
    assert abs(losses[-50:].mean() - loss) < 6 * error and loss < 0.6 * losses[0]


def test_a_networks_small_layers_join_its_large_one():
    def model():
        w, b = normal_vector("w", 600), normal_vector("b", 100)
        pyro.factor("y", (w.reshape(6, 100).relu() @ b).tanh().prod())

    site = CVI(model, AutoNatural(model)).explain()["b"]
    assert (site.structure, site.block) == ("diagonal", ("b", "w"))
