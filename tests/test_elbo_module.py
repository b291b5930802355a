"""``ELBO`` in Pyro's module style, under a torch optimizer."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from pyro.nn import PyroModule
from torch import nn

from pyro_cvi import ELBO, AutoNatural
from tests.helpers import assert_close, gaussian_posterior, normal_vector, regression_data


class Regression(PyroModule):
    """Its intercept is in a plain module, which no param statement need declare."""

    def __init__(self):
        super().__init__()
        self.intercept = nn.Linear(1, 1, bias=False)

    def forward(self, x, y):
        mean = x @ normal_vector("w", 3) + self.intercept(x.new_ones(1))
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=y)


@pytest.fixture(params=[False, True], ids=["in the store", "local"], autouse=True)
def parameters(request):
    with pyro.settings.context(module_local_params=request.param):
        yield


def made(guide_class, *data):
    pyro.clear_param_store()
    model = Regression()
    loss_fn = ELBO()(model, guide_class(model))
    loss_fn(*data)
    return loss_fn, torch.optim.Adam(loss_fn.parameters(), 0.05)


def train(loss_fn, optimizer, data, steps):
    losses = []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = loss_fn(*data)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def evidence(loss_fn, x, y):
    residual = y - loss_fn.model.intercept.weight[0]
    covariance = x @ x.T + 0.25 * torch.eye(len(x))
    return -dist.MultivariateNormal(torch.zeros(len(x)), covariance).log_prob(residual)


@pytest.mark.parametrize("guide_class", [AutoMultivariateNormal, AutoNatural])
def test_a_call_steps_q_and_gives_the_other_parameters_their_gradient(guide_class):
    x, y = regression_data()
    loss_fn, _ = made(guide_class, x, y)
    weight = loss_fn.model.intercept.weight
    (expected,) = torch.autograd.grad(evidence(loss_fn, x, y), weight)
    for calls in (1, 2):  # gradients accumulate, and follow a scale on the loss
        loss = loss_fn(x, y)
        (loss / 2).backward()
        assert_close(loss.detach(), evidence(loss_fn, x, y).detach(), atol=1e-6)
        assert_close(weight.grad, calls * expected / 2, atol=1e-6)
    assert all(leaf.grad is None for leaf in loss_fn.guide.parameters())


@pytest.mark.parametrize("guide_class", [AutoMultivariateNormal, AutoNatural])
def test_training_maximizes_the_evidence(guide_class):
    x, y = regression_data()
    loss_fn, optimizer = made(guide_class, x, y)
    train(loss_fn, optimizer, (x, y), 150)
    with_ones = torch.cat([x, torch.ones(len(x), 1)], 1)
    flat_in_the_intercept = torch.tensor([1.0, 1.0, 1.0, 1e8]).diag()
    mean, _, _ = gaussian_posterior(with_ones, y, torch.zeros(4), flat_in_the_intercept, 0.5)
    assert_close(loss_fn.model.intercept.weight.item(), mean[3], atol=0.06)
    assert_close(loss_fn.guide.median()["w"], mean[:3], atol=0.03)


def test_nothing_changes_in_eval_mode_or_without_gradients():
    x, y = regression_data()
    loss_fn, _ = made(AutoMultivariateNormal, x, y)
    before = [leaf.clone() for leaf in loss_fn.parameters()]
    with torch.no_grad():
        assert loss_fn(x, y + 1) > loss_fn(x, y)
    assert loss_fn.eval()(x, y + 1).requires_grad
    assert all(map(torch.equal, before, loss_fn.parameters()))


@pytest.mark.parametrize("guide_class", [AutoMultivariateNormal, AutoNatural])
def test_the_state_dict_resumes_a_run(guide_class):
    data = regression_data()
    loss_fn, optimizer = made(guide_class, *data)
    train(loss_fn, optimizer, data, 3)
    saved = copy.deepcopy((loss_fn.state_dict(), optimizer.state_dict()))
    expected = train(loss_fn, optimizer, data, 4)
    loss_fn, optimizer = made(guide_class, *data)
    loss_fn.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    assert_close(train(loss_fn, optimizer, data, 4), expected)


def test_it_loads_the_state_of_pyros_own_module():
    data = regression_data()
    theirs = Trace_ELBO()(model := Regression(), AutoMultivariateNormal(model))
    theirs(*data)
    saved = copy.deepcopy(theirs.state_dict())
    loss_fn, _ = made(AutoMultivariateNormal, *data)
    loss_fn.load_state_dict(saved)
    assert torch.equal(loss_fn.guide.loc, saved["guide.loc"])
