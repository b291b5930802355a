"""What cannot be adopted is trained as under SVI, beside what can."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer
from pyro.infer import autoguide
from torch import nn
from torch.distributions import constraints

from pyro_cvi import CVI
from tests.guides.custom.helpers import (
    assert_same_as_svi,
    correlated_data,
    linear,
    linear_posterior,
    positive,
    real,
    stepped,
    swapped,
    value,
)
from tests.helpers import assert_close, observe


def loc():
    return real("loc", torch.randn(3))


def scale():
    return positive("scale", [1.0] * 3)


def edited():
    own = loc() * 1
    own[0] += 1
    return dist.Normal(own, scale())


UNADOPTABLE = {
    "StudentT": lambda: dist.StudentT(5.0, loc(), scale()),
    "ties several": lambda: dist.Normal(loc(), positive("scale")),
    "shares elements": lambda: dist.Normal(loc(), loc().exp()),
    "no invertible": lambda: dist.Normal(loc().cumsum(0), scale()),
    "cannot be undone": lambda: dist.Normal(loc() * scale(), real("other", [0.0] * 3).exp()),
    "has a loc": edited,
    "not by a plate": lambda: dist.Normal(real("loc", [0.0] * 5)[torch.randperm(5)[:3]], scale()),
}


@pytest.mark.parametrize("reason", UNADOPTABLE)
def test_with_nothing_to_adopt_it_is_svi_to_the_last_bit(reason):
    def guide(x, y):
        pyro.sample("w", UNADOPTABLE[reason]().to_event(1))

    site = assert_same_as_svi(lambda: (linear, guide), *correlated_data())["w"]
    assert site.adopted is False and reason in site.note


def test_a_flow_is_svi_to_the_last_bit():
    report = assert_same_as_svi(
        lambda: (linear, autoguide.AutoIAFNormal(linear)), *correlated_data()
    )
    assert "TransformedDistribution" in report["w"].note and report["y"].kind == "sampled"


def test_a_guide_that_runs_inside_the_model_is_svi_to_the_last_bit():
    data = correlated_data()
    report = assert_same_as_svi(lambda: (linear, autoguide.AutoNormalMessenger(linear)), *data)
    assert "inside the model" in report["w"].note


@pytest.mark.filterwarnings("ignore:Found non-auxiliary vars in guide")
def test_a_site_that_the_model_lacks_stays_finite():
    def guide(x, y):
        pyro.sample("w", dist.Normal(loc(), scale()).to_event(1))
        pyro.sample("stray", dist.Normal(real("m"), positive("s")))

    stepped(swapped(linear, guide), 20, *(data := correlated_data()))
    assert_close(value("loc"), linear_posterior(*data)[0])
    assert value("s") < 2


@pytest.mark.filterwarnings("ignore:Found vars in model but not guide")
def test_other_reasons_to_adopt_nothing():
    def model():
        first = pyro.sample("first", dist.Normal(0.0, 1.0))
        observe(
            dist.Normal(first + pyro.sample("second", dist.Exponential(1.0)), 1.0), torch.ones(3)
        )

    def first():
        return pyro.sample("first", dist.Normal(real("m"), positive("s")))

    def dependent():
        pyro.sample("second", dist.LogNormal(real("slope") * first(), positive("t")))

    def reading():
        pyro.sample("second", dist.Exponential(positive("t") + (first().item() > 0)))

    def outside():
        pyro.sample("first", dist.StudentT(3.0, real("m")))
        pyro.sample("second", dist.Normal(real("far", 20.0), positive("t", 0.1)))

    for guide, name, reason in [
        (first, "first", "no site for the model's latent 'second'"),
        (dependent, "first", "'second' depends on"),
        (dependent, "second", "cannot be undone"),
        (reading, "first", "into Python"),
        (outside, "second", "outside the support"),
    ]:
        assert reason in assert_same_as_svi(lambda guide=guide: (model, guide))[name].note


def test_an_optimum_beyond_a_constraint_is_left_to_optim():
    x, y = correlated_data()

    def guide(x, y):
        wide = pyro.param("scale", torch.ones(3), constraint=constraints.greater_than(0.5))
        pyro.sample("w", dist.Normal(loc(), wide).to_event(1))

    cvi = swapped(linear, guide, 0.05)
    stepped(cvi, 300, x, y)
    assert "outside what the parameter 'scale'" in cvi.explain(x, y)["w"].note
    assert ((value("scale") > 0.5) & (value("scale") < 0.6)).all()


def amortized(y):
    """The posterior of each z is linear in its y, so a linear encoder can be exact."""
    encoder = nn.Linear(1, 1)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=y)

    def guide():
        pyro.module("encoder", encoder)
        pyro.sample("mean", dist.Normal(real("mean_loc"), positive("mean_scale")))
        with pyro.plate("rows", len(y)):
            pyro.sample("z", dist.Normal(encoder(y[:, None])[:, 0], positive("z_scale")))

    return model, guide, encoder


ELBOS = [
    f"{jit}{x}_ELBO"
    for jit in ("", "Jit")
    for x in ("Trace", "TraceMeanField", "TraceGraph", "TraceEnum")
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ELBOS)
def test_an_encoder_and_a_conjugate_global_get_both_treatments(name):
    y = 1 + 2**0.5 * torch.randn(200)
    model, guide, encoder = amortized(y)
    loss = getattr(infer, name)(num_particles=1 + (name == "TraceGraph_ELBO"), max_plate_nesting=1)
    cvi = swapped(model, guide, 0.05, loss)
    cvi.step()
    assert_close(value("mean_scale"), 200.01**-0.5)
    assert cvi.explain()["mean"].adopted and not cvi.explain()["z"].adopted
    stepped(cvi, 300)
    assert_close([encoder.weight.item(), value("z_scale")], [0.5, 0.5**0.5], atol=0.1)
    assert_close(value("mean_loc"), y.mean(), atol=0.15)


def test_fit_needs_no_optimizer_for_an_encoder():
    y = 1 + 2**0.5 * torch.randn(100)
    model, guide, encoder = amortized(y)
    assert CVI(model, guide, max_steps=1500).fit().converged
    assert_close([encoder.weight.item(), value("mean_loc")], [0.5, y.mean()], atol=0.05)


def test_fit_needs_no_optimizer_where_nothing_is_adopted():
    x, y = correlated_data()

    def guide(x, y):
        pyro.sample("w", dist.Normal(loc(), 0.01).to_event(1))

    assert CVI(linear, guide).fit(x, y).converged
    assert_close(value("loc"), linear_posterior(x, y)[0], atol=0.02)


def test_a_site_without_a_pathwise_gradient_gets_the_score_functions():
    def model():
        observe(dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0), torch.ones(3))
        pyro.sample("count", dist.Poisson(4.0))

    def guide():
        pyro.sample("mean", dist.Normal(real("m"), positive("s")))
        pyro.sample("count", dist.Poisson(positive("rate")))

    stepped(swapped(model, guide, 0.05, infer.TraceGraph_ELBO()), 200)
    assert_close([value("m"), value("s")], [0.75, 0.5])
    assert_close(value("rate"), 4, atol=0.6)


def test_a_scheduler_trains_the_models_parameter():
    y = torch.tensor([1.0, 3.0])

    def model():
        observe(dist.Normal(pyro.sample("z", dist.Normal(real("prior"), 1.0)), 1.0), y)

    options = {"optimizer": torch.optim.SGD, "optim_args": {"lr": 0.5}, "gamma": 0.1}
    scheduler = pyro.optim.ExponentialLR(options)
    cvi = CVI(model, autoguide.AutoNormal(model), scheduler, infer.Trace_ELBO())
    cvi.step()
    scheduler.step()
    assert_close(value("prior"), 2 / 3)
    cvi.step()
    assert_close(value("prior"), 2 / 3 + 0.05 * (14 / 9 - 2 / 3))


def test_a_failed_step_leaves_every_parameter():
    x, y = correlated_data()
    cvi = swapped(linear, autoguide.AutoNormal(linear))
    cvi.step(x, y)
    before = {name: x.tolist() for name, x in pyro.get_param_store().items()}
    with pytest.raises(ValueError, match="site 'y'"):
        cvi.step(x, y * torch.nan)
    assert before == {name: x.tolist() for name, x in pyro.get_param_store().items()}


def test_a_loose_bound_on_an_enumerated_sum_is_not_kept():
    y = torch.tensor([0, 1] * 3).expand(20, 6).T
    table = torch.tensor([[0.55, 0.45], [0.45, 0.55]])

    def model():
        with pyro.plate("documents", 20):
            shares = pyro.sample("shares", dist.Dirichlet(torch.full((2,), 0.7)))
            with pyro.plate("words", 6):
                z = pyro.sample("z", dist.Categorical(shares), infer={"enumerate": "parallel"})
                pyro.sample("y", dist.Categorical(table[z]), obs=y)

    def guide():
        with pyro.plate("documents", 20):
            pyro.sample("shares", dist.Dirichlet(positive("counts", torch.ones(20, 2))))

    cvi = swapped(model, guide, 0.05, infer.TraceEnum_ELBO(max_plate_nesting=2))
    stepped(cvi, 20)
    assert "summed out exactly" in cvi.explain()["z"].note
    stepped(cvi, 130)
    # Such words say almost nothing, but independent states would count all six.
    assert value("counts").sum(-1).mean() < 2.5
