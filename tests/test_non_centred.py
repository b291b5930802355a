"""``sigma * z[group]``: a rule over the scales, with a quadrature inside it."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal

from pyro_cvi import CVI
from pyro_cvi.messages.rules import outer_rule
from tests.helpers import assert_close, fit, make, normal_vector, observe

ROWS, GROUPS = 300, 20


def problem(rows=ROWS):
    group, other = torch.arange(rows) % GROUPS, torch.randint(15, (rows,))
    x = torch.randn(rows)
    return x, group, other, 0.5 + torch.randn(GROUPS)[group] + 0.5 * x * torch.randn(15)[other]


def scale(name):
    return pyro.sample(name, dist.HalfNormal(1.0))


def predictor(x, group, other):
    """It broadcasts over particles, so that Pyro's own ELBO is quick."""
    with pyro.plate("groups", GROUPS, dim=-1):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
    with pyro.plate("others", 15, dim=-1):
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0))
    level = pyro.sample("level", dist.Normal(0.0, 3.0))
    return level + (scale("sd") * z)[..., group] + scale("slope_sd") * x * slopes[..., other]


LIKELIHOODS = {
    "logistic": lambda a, own: dist.Bernoulli(logits=a),
    "Poisson": lambda a, own: dist.Poisson(a.exp()),
    "Normal": lambda a, own: dist.Normal(a, own()),
    "Laplace, which has a kink": lambda a, own: dist.Laplace(a, own()),
    "a dispersion in the tail": lambda a, own: dist.NegativeBinomial(10 * own(), logits=a - 2),
}


def nestings(cvi, *args):
    plan = cvi._driver.engine.plan(cvi._program(args, {}))
    return [piece.columns.nesting for piece in plan.pieces if piece.columns and piece.site == "y"]


def assert_loss_is_pyros(loss, model, guide, *args):
    elbo = Trace_ELBO(num_particles=500, vectorize_particles=True, max_plate_nesting=1)
    losses = torch.tensor([elbo.loss(model, guide, *args) for _ in range(8)])
    assert abs(loss - losses.mean()) < 0.03 + 4 * losses.std() / math.sqrt(8)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_loss_is_pyros(name):
    *inputs, truth = problem(1200 if name == "Normal" else ROWS)
    y = LIKELIHOODS[name](truth, lambda: torch.tensor(0.5)).sample()

    def model():
        observe(LIKELIHOODS[name](predictor(*inputs), lambda: scale("own")), y)

    cvi, guide = make(model)
    result = cvi.fit()
    assert result.converged and result.steps < 45
    assert nestings(cvi) and all(nestings(cvi))
    assert_loss_is_pyros(result.loss, model, guide)


@pytest.mark.parametrize("kind", [AutoNormal, AutoMultivariateNormal])
def test_under_pyros_guides(kind):
    *inputs, truth = problem()
    y = torch.bernoulli(truth.sigmoid())

    def model():
        observe(dist.Bernoulli(logits=predictor(*inputs)), y)

    guide = kind(model)
    cvi = CVI(model, guide)
    loss = cvi.fit().loss
    assert nestings(cvi) and all(nestings(cvi))
    assert_loss_is_pyros(loss, model, guide)


def test_well_informed_effects_take_as_few_steps_and_end_as_the_centred_ones():
    _, group, _, _ = problem(6000)
    y = torch.poisson((2 + 0.2 * torch.randn(GROUPS))[group].exp())

    def model(is_centred):
        sd = scale("sd")
        effects = normal_vector("z", GROUPS, sd) if is_centred else sd * normal_vector("z", GROUPS)
        observe(
            dist.Poisson((pyro.sample("level", dist.Normal(0.0, 5.0)) + effects[group]).exp()), y
        )

    (centred, first, _), (scaled, second, _) = fit(model, True), fit(model, False)
    assert scaled.steps <= centred.steps + 12
    assert_close(second.median()["level"], first.median()["level"], 0.005)
    assert_close(second.median()["sd"], first.median()["sd"], 0, rtol=0.1)


def test_a_scale_for_each_kind_of_row_is_not_taken_for_a_common_one():
    x, group, _, truth = problem()
    kind, y = (x > 0).long(), torch.bernoulli(truth.sigmoid())

    def model():
        with pyro.plate("kinds", 2):
            sds = scale("sds")
        with pyro.plate("groups", GROUPS):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
        level = pyro.sample("level", dist.Normal(0.0, 3.0))
        observe(dist.Bernoulli(logits=level + sds[..., kind] * z[..., group]), y)

    cvi, guide = make(model)
    loss = cvi.fit().loss
    assert not any(nestings(cvi))
    assert_loss_is_pyros(loss, model, guide)


@pytest.mark.filterwarnings("ignore:CVI's starts")
@pytest.mark.parametrize("gate", ["gate", "gate_logits"])
def test_q_cannot_hide_between_the_nodes_where_each_row_has_its_own_effect(gate):
    """With four nodes along the effect, this fit would end 10 nats below its true loss."""
    seen = torch.bernoulli(torch.full((300,), 0.4))
    y = seen * dist.Binomial(5, logits=1.5 * torch.randn(300) - 1).sample()

    def model():
        absent = pyro.sample("absent", dist.Uniform(0.0, 1.0))
        level, sd = (
            pyro.sample("level", dist.Normal(0.0, 2.0)),
            pyro.sample("sd", dist.Uniform(0, 5.0)),
        )
        with pyro.plate("animals", 300):
            captures = dist.Binomial(5, logits=level + sd * pyro.sample("z", dist.Normal(0.0, 1.0)))
            options = {gate: absent if gate == "gate" else absent.logit()}
            pyro.sample("y", dist.ZeroInflatedDistribution(captures, **options), obs=y)

    result, guide, report = fit(model)
    assert report["y"].kind == "quadrature"
    assert_loss_is_pyros(result.loss, model, guide)


@pytest.mark.parametrize("rows", [100, 100_000])
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_outer_rule_is_exact_to_the_fifth_degree(axes, rows):
    points, weights = outer_rule(rows, axes, torch.zeros(()))
    for powers in itertools.product(range(6), repeat=axes):
        if sum(powers) <= 5:
            exact = math.prod([1, 0, 1, 0, 3, 0][power] for power in powers)
            assert_close(weights @ (points ** torch.tensor(powers)).prod(-1), exact)
