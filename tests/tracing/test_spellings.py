"""Every way to write one model gives one plan and one answer."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroSample
from torch import nn
from torch.nn import functional

from pyro_cvi import CVI
from tests.helpers import assert_close, fit, normal_vector, observe
from tests.zoo import data


def filled(x, w):
    return (x[:, None, :] @ w.expand(len(x), 3)[..., None]).flatten()


PREDICTORS = {
    "matmul": lambda x, w: x @ w,
    "transposed": lambda x, w: w @ x.T,
    "mv": torch.mv,
    "mm": lambda x, w: x.mm(w.view(3, 1)).squeeze(1),
    "linear": lambda x, w: functional.linear(x, w[None])[:, 0],
    "einsum": lambda x, w: torch.einsum("nd,d->n", x, w),
    "implicit einsum": lambda x, w: torch.einsum("...d,d", [x, w]),
    "sum": lambda x, w: (x * w).sum(-1),
    "mean": lambda x, w: 3 * (w[:, None] * x.T).mean(dim=0),
    "elements": lambda x, w: sum(w[i] * x[:, i] for i in range(3)),
    "unpacked": lambda x, w: torch.stack([a * b for a, b in zip(w, x.T, strict=True)]).sum(0),
    "cat": lambda x, w: x.roll(-1, 1) @ torch.cat([w[1:], w[:1]]),
    "indexed": lambda x, w: x[:, [2, 0, 1]] @ w[torch.tensor([2, 0, 1])],
    "batched": filled,
    "tensordot": lambda x, w: torch.tensordot(x, w, dims=1),
    "addmv": lambda x, w: torch.addmv(torch.zeros(len(x)), x, w),
    "copied": lambda x, w: x @ w.clone().double().contiguous().type_as(x),
    "cumsum": lambda x, w: x @ torch.cat([torch.zeros(1), w.cumsum(0)]).diff(),
    "rescaled": lambda x, w: 1 - (2 - (x / 2) @ (4 * w)) / 2,
}


def as_factor(a, y):
    pyro.factor("y", -functional.binary_cross_entropy_with_logits(a, y, reduction="sum"))


LIKELIHOODS = {
    "sigmoid": lambda a, y: observe(dist.Bernoulli(probs=torch.sigmoid(a)), y),
    "by hand": lambda a, y: observe(dist.Bernoulli(1 / (1 + torch.exp(-a))), y),
    "odds": lambda a, y: observe(dist.Bernoulli(a.exp() / (1 + a.exp())), y),
    "binomial": lambda a, y: observe(dist.Binomial(1, logits=a), y),
    "event": lambda a, y: pyro.sample("y", dist.Bernoulli(logits=a).to_event(1), obs=y),
    "no plate": lambda a, y: pyro.sample("y", dist.Bernoulli(logits=a), obs=y),
    "deterministic": lambda a, y: observe(dist.Bernoulli(pyro.deterministic("p", a.sigmoid())), y),
    "cross entropy": as_factor,
    "factor": lambda a, y: pyro.factor("y", functional.logsigmoid((2 * y - 1) * a)),
    "softplus": lambda a, y: pyro.factor("y", (y * a - functional.softplus(a)).sum()),
}


def in_plate():
    with pyro.plate("columns", 3):
        return pyro.sample("w", dist.Normal(0.0, 1.0))


PRIORS = {
    "expanded": lambda: pyro.sample("w", dist.Normal(0.0, 1.0).expand([3]).to_event(1)),
    "plate": in_plate,
    "multivariate": lambda: pyro.sample("w", dist.MultivariateNormal(torch.zeros(3), torch.eye(3))),
}


def plain(x, y):
    observe(dist.Bernoulli(logits=x @ normal_vector("w", 3)), y)


def assert_same_as_plain(model, name="w", reference=plain):
    x, y = data("binary")
    expected, expected_guide, _ = fit(reference, x, y)
    result, guide, report = fit(model, x, y)
    assert (report[name].kind, report[name].structure) == ("conjugate", "dense")
    assert report["y"].kind == "quadrature"
    assert result.steps == expected.steps
    assert_close(result.loss, expected.loss, atol=1e-6)
    for moment in ("mean", "variance"):
        actual = getattr(guide.marginal(name), moment).reshape(3)
        assert_close(actual, getattr(expected_guide.marginal("w"), moment), atol=1e-6)


@pytest.mark.parametrize("name", PREDICTORS)
def test_predictors(name):
    assert_same_as_plain(
        lambda x, y: observe(dist.Bernoulli(logits=PREDICTORS[name](x, normal_vector("w", 3))), y)
    )


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods(name):
    assert_same_as_plain(lambda x, y: LIKELIHOODS[name](x @ normal_vector("w", 3), y))


@pytest.mark.parametrize("name", PRIORS)
def test_priors(name):
    assert_same_as_plain(lambda x, y: observe(dist.Bernoulli(logits=x @ PRIORS[name]()), y))


def test_module():
    linear = PyroModule[nn.Linear](3, 1, bias=False)
    linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 3]).to_event(2))
    assert_same_as_plain(lambda x, y: observe(dist.Bernoulli(logits=linear(x)[:, 0]), y), "weight")


def test_condition():
    def generative(x):
        w = normal_vector("w", 3)
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Bernoulli(logits=x @ w))

    assert_same_as_plain(lambda x, y: poutine.condition(generative, {"y": y})(x))


@pytest.mark.parametrize(
    "link", [torch.special.ndtr, lambda a: (1 + torch.erf(a / math.sqrt(2))) / 2]
)
def test_probit(link):
    def with_link(link):
        return lambda x, y: observe(dist.Bernoulli(link(x @ normal_vector("w", 3))), y)

    assert_same_as_plain(with_link(link), reference=with_link(dist.Normal(0.0, 1.0).cdf))


def test_sigmoid_is_not_flattened_by_float32(float32):
    """Torch clamps probabilities, which would hide a point 30 logits on the wrong side."""
    x, y = torch.tensor([[1.0]] * 50 + [[30.0]]), torch.tensor([1.0] * 50 + [0.0])

    def mean(likelihood):
        return fit(lambda: observe(likelihood(x @ normal_vector("w", 1)), y))[1].marginal("w").mean

    assert_close(
        mean(lambda a: dist.Bernoulli(a.sigmoid())), mean(lambda a: dist.Bernoulli(logits=a))
    )


@pytest.mark.parametrize("offset", [-2e-5, 2e-5])
def test_a_point_beside_a_jump_has_the_loss_of_its_own_side(offset):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x.remainder(4.0), 1.0), obs=torch.tensor(1.0))

    def guide():
        pyro.sample("x", dist.Delta(pyro.param("at", torch.tensor(offset))))

    expected = pyro.infer.Trace_ELBO().loss(model, guide)
    assert_close(CVI(model, guide).evaluate_loss(), expected, atol=1e-5)
