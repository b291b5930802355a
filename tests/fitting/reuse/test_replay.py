"""Steps that are replayed, or that leave q standing, give what traced steps give."""

from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from torch.distributions import constraints

from pyro_cvi import CVI, AutoNatural
from pyro_cvi.fitting import analysis
from pyro_cvi.fitting.reuse.replayer import Replayer
from tests.helpers import assert_close, gaussian_posterior, normal_vector

ROWS = 120


def by_hand(model):
    def guide(*args):
        scale = pyro.param("scale", torch.full((3,), 0.1), constraints.positive)
        pyro.sample("w", dist.Normal(pyro.param("loc", torch.zeros(3)), scale).to_event(1))

    return guide


GUIDES = {"natural": AutoNatural, "normal": AutoNormal, "by hand": by_hand}


@pytest.fixture
def traces():
    with mock.patch.object(analysis, "trace_model", side_effect=analysis.trace_model) as spy:
        yield spy


def labelled():
    x = torch.randn(ROWS, 3)
    return x, torch.bernoulli(x.sum(1).sigmoid())


def subsampled(x, y):
    w = normal_vector("w", 3)
    with pyro.plate("rows", ROWS, subsample_size=20) as rows:
        pyro.sample("y", dist.Bernoulli(logits=x[rows] @ w), obs=y[rows])


def with_a_parameter(x, y):
    w = normal_vector("w", 3, pyro.param("sd", torch.tensor(1.0), constraints.positive))
    with pyro.plate("rows", ROWS, subsample_size=20) as rows:
        logits = (x[rows] - x[rows].mean(0)) @ w + pyro.param("bias", torch.tensor(0.0))
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y[rows])


def from_a_loader(x, y):
    w = normal_vector("w", 3)
    with pyro.plate("rows", len(x)), poutine.scale(scale=ROWS / len(x)):
        pyro.sample("y", dist.Bernoulli(logits=(x @ w).tanh() * w[0]), obs=y)


def losses_of(model, guide, batch_at, steps=28):
    pyro.clear_param_store()
    pyro.set_rng_seed(1)
    cvi = CVI(model, guide(model))
    return [cvi.step(*batch_at(step)) for step in range(steps)]


def traced_losses_of(*args):
    with mock.patch.object(Replayer, "observe"):
        return losses_of(*args)


@pytest.mark.parametrize("guide", GUIDES)
@pytest.mark.parametrize("model", [subsampled, with_a_parameter, from_a_loader])
def test_replayed_steps_equal_traced_ones(model, guide, traces):
    x, y = labelled()

    def batch_at(step):
        rows = slice(step % 5 * 25, step % 5 * 25 + 25) if model is from_a_loader else slice(None)
        return (x[rows], y[rows]) if model is from_a_loader else (x, y)

    expected = traced_losses_of(model, GUIDES[guide], batch_at)
    every = traces.call_count
    assert_close(losses_of(model, GUIDES[guide], batch_at), expected, rtol=1e-7)
    assert traces.call_count - every < every - 8


CHANGES = {
    "a constant": lambda held: held.update(sd=3.0),
    "data in a closure": lambda held: held.update(x=held["x"] * 2),
    "data in place": lambda held: held["x"].numpy().__imul__(2),
    "the batch's size": lambda held: held.update(batch=30),
    "the likelihood": lambda held: held.update(link=torch.tanh),
    "a parameter of q": lambda held: next(
        leaf for name, leaf in pyro.get_param_store().named_parameters() if "loc" in name
    ).data.add_(1.0),
}


@pytest.mark.parametrize("guide", GUIDES)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("batch", [20, None], ids=["replayed", "standing"])
def test_a_change_is_seen_at_the_very_next_step(batch, change, guide):
    (x, y), held = labelled(), {}

    def model():
        w = normal_vector("w", 3, held["sd"])
        with pyro.plate("rows", ROWS, subsample_size=held["batch"]) as rows:
            logits = held["link"](held["x"][rows] @ w)
            pyro.sample("y", dist.Bernoulli(logits=logits), obs=y[rows])

    def batch_at(step):
        if step == 0:
            held.update(sd=1.0, x=x.clone(), batch=batch, link=torch.positive)
        if step == 18:
            CHANGES[change](held)
        return ()

    batch_at(0)
    with mock.patch("pyro_cvi.fitting.engine.Standstill.at", return_value=None):
        expected = traced_losses_of(model, GUIDES[guide], batch_at, 21)
    assert_close(losses_of(model, GUIDES[guide], batch_at, 21), expected, rtol=1e-6)


@pytest.mark.parametrize("guide", GUIDES)
def test_a_settled_q_runs_the_model_once_for_each_step_and_traces_nothing(guide, traces):
    x, y = labelled()
    calls = []

    def model():
        calls.append(None)
        pyro.sample("y", dist.Bernoulli(logits=x @ normal_vector("w", 3)).to_event(1), obs=y)

    cvi = CVI(model, GUIDES[guide](model))
    for _ in range(26):
        cvi.step()
    before = len(calls), traces.call_count
    losses = [cvi.step() for _ in range(20)]
    assert len(calls) - before[0] <= 21 and traces.call_count - before[1] <= 1  # for one review
    assert_close(losses, [cvi.evaluate_loss()] * 20)


def test_a_replayed_fit_finds_the_posterior(traces):
    x = torch.randn(ROWS, 3)
    y = x.sum(1) + torch.randn(ROWS)

    def model():
        w = normal_vector("w", 3)
        with pyro.plate("rows", ROWS, subsample_size=20) as rows:
            pyro.sample("y", dist.Normal(x[rows] @ w, 1.0), obs=y[rows])

    result = CVI(model, guide := AutoNatural(model)).fit()
    mean, _, loss = gaussian_posterior(x, y, torch.zeros(3), torch.eye(3), 1.0)
    assert traces.call_count < 30 < result.steps
    assert_close(guide.marginal("w").mean, mean, atol=0.02)
    assert_close(result.loss, loss, atol=0.05)


def test_fit_follows_a_model_that_counts_its_calls():
    x, y = labelled()
    calls = []

    def model():
        calls.append(None)
        with poutine.scale(scale=min(1.0, len(calls) / 100)):
            subsampled(x, y)

    annealed = CVI(model, AutoNatural(model), tol=0.01).fit()
    pyro.clear_param_store()
    assert len(calls) > 100
    assert_close(annealed.loss, CVI(subsampled, AutoNatural(subsampled)).fit(x, y).loss, atol=0.3)
