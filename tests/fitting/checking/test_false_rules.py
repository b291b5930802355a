"""The check catches a misreading that no rule foresaw, and the site is then run as written."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoMultivariateNormal
from torch import Tensor

from pyro_cvi.compiler.forms import algebra
from pyro_cvi.fitting.checking import comparison
from pyro_cvi.tracing import operations, rewrites
from pyro_cvi.tracing.operations import Meaning, Op
from tests.guides.custom.helpers import stepped, swapped
from tests.helpers import assert_close, fit, gaussian_posterior, make, normal_vector, observe

X = torch.tensor([[1.0, 0.5], [-1.0, 2.0], [0.3, 0.3], [2.0, -1.0]], dtype=torch.float64)
Y = torch.tensor([2.0, -1.0, 0.5, 4.0], dtype=torch.float64)


def model():
    w = normal_vector("w", 2)
    observe(dist.Normal(w[0], 2.0), Y[:1], "first")
    observe(dist.Normal((X @ w).cumsum(0).flip(0), 0.5), Y)


def truth():
    design = torch.cat([torch.tensor([[0.25, 0.0]]), X.cumsum(0).flip(0)])
    return gaussian_posterior(design, torch.cat([Y[:1] / 4, Y]), torch.zeros(2), torch.eye(2), 0.5)


FALSE_RULES = {
    "meaning": (operations._PARSERS, Tensor.cumsum, lambda x, dim: Meaning(Op.COPY, (x,))),
    "rewrite": (rewrites.REWRITES, Tensor.flip, lambda x, dim: x * 1.01),
    "form": (algebra._RULES, Op.CUMSUM, algebra._RULES[Op.COPY]),
    "error": (algebra._RULES, Op.CUMSUM, lambda *_: [][0]),
}


@pytest.mark.parametrize("rule", FALSE_RULES)
def test_a_false_rule_costs_only_time(rule, monkeypatch):
    monkeypatch.setitem(*FALSE_RULES[rule])
    _, guide, report = fit(model)
    mean, covariance, _ = truth()
    assert_close(guide.marginal("w").mean, mean, atol=1e-3)
    assert_close(guide.marginal("w").covariance_matrix, covariance, atol=1e-3)
    assert report["y"].kind == "sampled" and "site 'y'" in report["y"].reason
    assert report["first"].kind == "conjugate"


def test_without_the_check_that_rule_would_mislead(monkeypatch):
    monkeypatch.setitem(*FALSE_RULES["meaning"])
    monkeypatch.setattr("pyro_cvi.fitting.checking.checker.Checker._findings", lambda *_: {})
    assert (fit(model)[1].marginal("w").mean - truth()[0]).abs().max() > 0.3


def test_a_false_rule_under_a_guide_of_the_users(monkeypatch):
    monkeypatch.setitem(*FALSE_RULES["meaning"])
    stepped(swapped(model, guide := AutoMultivariateNormal(model)), 150)
    assert_close(guide.median()["w"], truth()[0], atol=1e-3)


@pytest.mark.parametrize("by_steps", [False, True])
def test_a_rule_that_is_false_only_far_from_the_start(by_steps, monkeypatch):
    def far():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        observe(dist.Normal(mean.where(mean < 20, 2 * mean - 20), 1.0), torch.full((9,), 80.0))

    monkeypatch.setitem(rewrites.REWRITES, Tensor.where, lambda x, *_: x)
    cvi, guide = make(far)
    stepped(cvi, 10) if by_steps else cvi.fit()
    assert_close(guide.median()["mean"], 50.0, atol=0.01)


def test_a_false_rule_on_minibatches(monkeypatch):
    y = 3 + torch.randn(200)

    def batched():
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 200, subsample_size=50) as rows:
            pyro.sample("y", dist.Normal(mean.neg(), 1.0), obs=y[rows])

    monkeypatch.setitem(operations._PARSERS, Tensor.neg, lambda x: Meaning(Op.COPY, (x,)))
    cvi, guide = make(batched, num_samples=8)
    stepped(cvi, 24)
    assert_close(guide.median()["mean"], -y.mean(), atol=0.15)


def test_the_check_takes_no_random_numbers_and_is_rare_among_batches(monkeypatch):
    runs, plain = [], comparison.plain_densities
    monkeypatch.setattr(comparison, "plain_densities", lambda *x: runs.append(0) or plain(*x))

    def scaled(y):
        w = normal_vector("w", 9)
        with pyro.poutine.scale(scale=5.0):
            observe(dist.Normal(w.sum(), 1.0), y)

    batches, (cvi, _) = torch.randn(20, 4), make(scaled)
    before = torch.get_rng_state()
    for batch in batches:
        cvi.step(batch)
    assert torch.equal(before, torch.get_rng_state())
    assert 0 < len(runs) <= len([1, 2, 4, 8, 16])


def test_a_backward_of_the_users_own_is_followed():
    class Blocked(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: x * 1)
        backward = staticmethod(lambda ctx, gradient: 0 * gradient)

    def ignoring():
        t = pyro.sample("t", dist.Normal(1.0, 2.0))
        observe(dist.Normal(Blocked.apply(t), 1.0), torch.full((50,), 5.0))

    cvi, guide = make(ignoring)
    assert cvi.fit().converged
    assert_close(guide.marginal("t").mean, 1.0, atol=0.02)
