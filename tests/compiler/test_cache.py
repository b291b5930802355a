"""A plan that is bound to new inputs equals a new analysis of them, which it saves."""

import contextlib

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal

from pyro_cvi import CVI, AutoNatural
from pyro_cvi.compiler import cache
from pyro_cvi.compiler.planning.planner import make_plan
from pyro_cvi.fitting.hyperparameters.parameters import Parameters
from tests.guides.custom.helpers import positive, real, stepped, swapped
from tests.helpers import assert_close, make, normal_vector, observe
from tests.zoo import ZOO, data


@pytest.fixture
def analyses(monkeypatch):
    """The traces that the planner has been called on."""
    traces = []
    monkeypatch.setattr(
        cache, "make_plan", lambda *args: traces.append(args[0]) or make_plan(*args)
    )
    return traces


def all_that_a_step_reads(estimate):
    found = [torch.tensor(estimate.loss())]
    for block in range(len(estimate.factors)):
        messages = estimate.messages(block)
        found += [messages.gradient, messages.curvature_diagonal]
        found += [] if messages.natural is None else [messages.natural]
    if estimate.plan.trace.parameters:
        found.append(Parameters.of(estimate.plan.trace).gradient(estimate))
    return found


@pytest.mark.filterwarnings("ignore:The continuous latent")
@pytest.mark.parametrize("is_learned", [False, True], ids=["data", "data and a parameter"])
@pytest.mark.parametrize("name", ZOO)
def test_a_bound_plan_gives_the_elbo_and_the_messages_of_a_new_one(name, is_learned):
    inner, _, target = ZOO[name]

    def model(x, y):
        with poutine.scale(scale=2.0):
            pyro.sample("marks a batch", dist.Normal(0.0, 1.0), obs=torch.zeros(()))
        inner(x * real("gain", torch.ones(3)) if is_learned else x, y)

    cvi, _ = make(model)
    engine = cvi._driver.engine
    for _ in range(4):
        bound = engine.estimate(cvi._program(data(target), {})).redrawn()
        trace = bound.plan.trace
        fresh = bound.under(
            make_plan(trace, engine.adapter().options(trace, engine.settings.method))
        )
        with torch.no_grad():
            pairs = zip(*map(all_that_a_step_reads, (bound, fresh)), strict=True)
            for found, expected in pairs:
                assert_close(found, expected, atol=1e-7, rtol=1e-7)
            if is_learned:
                pyro.param("gain").add_(0.1 * torch.randn(3))
    assert not engine.analysis.checker.corrections


def batches_of(likelihood, y, has_parameter=False, mask=None):
    x = torch.randn(len(y), 3)

    def model():
        w = normal_vector("w", 3, positive("spread") if has_parameter else 1.0)
        with (
            pyro.plate("rows", len(y), subsample_size=32) as rows,
            contextlib.nullcontext() if mask is None else poutine.mask(mask=mask[rows]),
        ):
            pyro.sample("y", likelihood(x[rows] @ w), obs=y[rows])

    return model


GLMS = {
    "logistic": (lambda a: dist.Bernoulli(logits=a), lambda: torch.rand(256).round()),
    "Poisson": (lambda a: dist.Poisson(a.exp()), lambda: torch.poisson(torch.ones(256))),
    "linear": (lambda a: dist.Normal(a, 1.0), lambda: torch.randn(256)),
}


@pytest.mark.parametrize("kind", [AutoNatural, AutoNormal])
@pytest.mark.parametrize("extra", ["nothing", "a parameter", "a mask"])
@pytest.mark.parametrize("name", GLMS)
def test_later_minibatches_call_the_planner_no_more(name, extra, kind, analyses):
    likelihood, targets = GLMS[name]
    mask = torch.rand(256) < 0.7 if extra == "a mask" else None
    model = batches_of(likelihood, targets(), extra == "a parameter", mask)
    stepped(swapped(model, kind(model)), 12)
    assert len(analyses) == 1


def test_a_short_last_batch_and_a_changing_scale_take_one_more_analysis(analyses):
    def model(y, scale):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with poutine.scale(scale=scale):
            observe(dist.Normal(mean, 1.0), y)

    cvi, _ = make(model)
    for batch in 3 * torch.randn(50).split(16):
        cvi.step(batch, 50 / len(batch))
    assert len(analyses) == 2
    for scale in range(2, 12):
        cvi.step(torch.randn(16), scale)
    assert len(analyses) == 3


def test_the_trials_of_a_parameter_share_an_analysis(analyses):
    y = 3 * torch.randn(40)

    def model():
        with pyro.plate("rows", 40):
            pyro.sample("y", dist.StudentT(4.0, normal_vector("w", 1)[0], positive("s")), obs=y)

    assert CVI(model, AutoNatural(model)).fit().steps > 2 and len(analyses) == 1


def test_a_parameter_at_a_coincidence_has_its_exact_value_and_its_gradient():
    def model():
        pyro.sample("x", dist.Normal(real("gain", 0.0) * torch.ones(10), 1e-12).to_event(1))

    def guide():
        width = positive("width", torch.full((10,), 1e-12))
        pyro.sample("x", dist.Normal(real("at", torch.zeros(10)), width).to_event(1))

    assert_close(swapped(model, guide).evaluate_loss(), 0.0)

    def regression():
        observe(dist.Normal(real("slope", 0.0) * (1 + normal_vector("w", 1)), 1.0), torch.ones(5))

    swapped(regression, AutoNormal(regression), rate=0.1).step()
    assert_close(pyro.param("slope"), 0.1, atol=1e-6)


def test_indices_that_decide_the_structure_are_guarded():
    y = torch.randn(8)

    def model(first, second):
        z = normal_vector("z", 40)
        with poutine.scale(scale=2.0):
            observe(dist.Normal(z[first] - z[second], 1.0), y)

    cvi, guide = make(model)
    for _ in range(8):
        indices = torch.randint(40, (2, 8))
        assert_close(CVI(model, guide).evaluate_loss(*indices), cvi.evaluate_loss(*indices))
        cvi.step(*indices)
