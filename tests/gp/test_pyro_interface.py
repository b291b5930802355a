"""``PyroGP``, and ``pyro_model`` with ``pyro_guide``, under ``pyro_cvi.CVI``."""

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from gpytorch import kernels, likelihoods, means, variational
from gpytorch.models.pyro import _PyroMixin
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam
from torch.distributions import constraints

from pyro_cvi import CVI
from tests.gp.models import (
    DISTRIBUTIONS,
    STRATEGIES,
    Model,
    Poisson,
    curve,
    grid,
    independent,
    is_variational,
    labels,
    largest_gradient,
    noisy,
    their_loss,
)
from tests.helpers import assert_close, observe

pytestmark = pytest.mark.filterwarnings("ignore:.*was not registered in the param store")


def elbo(particles=1):
    return Trace_ELBO(
        num_particles=particles, vectorize_particles=True, max_plate_nesting=1, retain_graph=True
    )


def their_estimate(model, guide, *args):
    with torch.no_grad():
        losses = [Trace_ELBO().loss(model, guide, *args) for _ in range(300)]
    return torch.tensor(losses).mean().item(), 4 * torch.tensor(losses).std().item() / 300**0.5


class HighLevel(gpytorch.models.PyroGP):
    def __init__(self, likelihood, rows, strategy="whitened", distribution="cholesky", beta=1.0):
        kind = STRATEGIES.get(strategy, strategy)
        super().__init__(
            kind(self, grid(), DISTRIBUTIONS[distribution](8)), likelihood, rows, "gp", beta
        )
        self.mean_module = means.ConstantMean()
        self.covar_module = kernels.ScaleKernel(kernels.RBFKernel())

    forward = Model.forward


def frozen(model):
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(is_variational(name))
    return model


def objective(model, beta=1.0):
    return gpytorch.mlls.VariationalELBO(model.likelihood, model, model.num_data, beta)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_one_word_and_one_step(strategy, distribution):
    x, f = curve()
    y, model = (
        noisy(f),
        frozen(HighLevel(likelihoods.GaussianLikelihood(), 80, strategy, distribution, 0.5)),
    )
    cvi = CVI(model.model, model.guide, Adam({"lr": 0.01}), elbo(8))
    cvi.step(x, y)
    assert largest_gradient(objective(model, 0.5), x, y) < 1e-6
    assert_close(cvi.evaluate_loss(x, y), 80 * their_loss(objective(model, 0.5), x, y).item(), 1e-6)
    report = cvi.explain(x, y)
    assert (report["gp.f"].structure, report["gp.f"].adopted) == ("inducing", True)
    assert report["gp.y"].kind == "conjugate"


def test_fit_learns_the_kernel_and_the_loss_is_pyros():
    x, f = curve()
    y, model = torch.poisson(f.exp()), HighLevel(Poisson(), 80)
    model.covar_module.register_prior("prior", gpytorch.priors.GammaPrior(2.0, 1.0), "outputscale")
    methods = dict(vars(_PyroMixin))
    result = CVI(model.model, model.guide).fit(x, y)
    assert dict(vars(_PyroMixin)) == methods
    assert_close(result.loss, *their_estimate(model.model, model.guide, x, y))
    assert largest_gradient(objective(model), x, y, variational_only=False) < 0.05


@pytest.mark.parametrize("options, nats", [({"num_samples": 2}, 5), ({}, 10)], ids=["own", "paced"])
def test_batches_with_the_users_optimizer(float32, options, nats):
    """At SVI's pace, Adam takes over from CVI, and its noise costs 5 to 8 nats as under SVI."""
    x, f = curve(600)
    y, model = labels(f), HighLevel(likelihoods.BernoulliLikelihood(), 600)
    cvi = CVI(model.model, model.guide, Adam({"lr": 0.05}), elbo(), **options)
    for epoch in range(20):
        for rows in torch.randperm(600).split(140):
            cvi.step(x[rows], y[rows])
        loss = 600 * their_loss(objective(model), x, y).item()
        if options or not epoch:  # later the loss may be Pyro's own estimate
            assert_close(cvi.evaluate_loss(x, y), loss, 0.1)
    assert loss < CVI(model.model, model.guide).fit(x, y).loss + nats


class LowLevel(Model):
    """A GP and a linear trend, with a Gamma precision."""

    def guide(self, x, y):
        function = self.pyro_guide(x)
        loc, scale = pyro.param("loc", torch.zeros(())), positive("scale")
        pyro.sample("slope", dist.Normal(loc, scale))
        pyro.sample("precision", dist.Gamma(positive("shape"), positive("rate")))
        with pyro.plate("rows", len(x), dim=-1):
            pyro.sample("f", function)

    def model(self, x, y):
        pyro.module("gp", self)
        function = self.pyro_model(x)
        slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
        precision = pyro.sample("precision", dist.Gamma(2.0, 0.2))
        with pyro.plate("rows", len(x), dim=-1):
            f = pyro.sample("f", function)
            pyro.sample("y", dist.Normal(f + slope * x, precision.rsqrt()), obs=y)


def positive(name):
    return pyro.param(name, torch.ones(()), constraint=constraints.positive)


@pytest.mark.parametrize("learns", [False, True])
def test_beside_other_latents(learns):
    x, f = curve()
    y, model = noisy(f) + 2 * x, LowLevel(grid(10))
    cvi = CVI(model.model, (model if learns else frozen(model)).guide)
    result, report = cvi.fit(x, y), cvi.explain(x, y)
    assert all(report[name].adopted for name in ("f", "slope", "precision"))
    assert result.converged and report["y"].kind == "conjugate"
    assert_close(result.loss, *their_estimate(model.model, model.guide, x, y))
    # Coordinate ascent's own conditions.
    q, mean = model(x), (pyro.param("shape") / pyro.param("rate")).item()
    residual = (
        (y - q.mean - pyro.param("loc") * x) ** 2 + q.variance + (pyro.param("scale") * x) ** 2
    )
    assert_close(pyro.param("shape"), 42.0)
    assert_close(pyro.param("rate"), 0.2 + residual.sum() / 2, 0, 1e-3)
    assert_close(pyro.param("scale") ** -2, 0.04 + mean * (x**2).sum(), 0, 1e-3)


def programs(gp, likelihood, wrap=lambda function: function, inputs=lambda x: x, plate=None):
    def rows(x):
        return pyro.plate(
            "rows", plate or len(x), subsample=torch.arange(len(x)) if plate else None, dim=-1
        )

    def guide(x, y):
        function = gp.pyro_guide(inputs(x))
        with rows(x):
            pyro.sample("f", wrap(function))

    def model(x, y):
        pyro.module("gp", gp)
        function = gp.pyro_model(x)
        with rows(x):
            pyro.sample("y", likelihood(pyro.sample("f", function)), obs=y)

    return model, guide


@pytest.mark.parametrize("handler", ["scale", "subsample", "mask"])
def test_handlers_around_the_program(handler):
    x, f = curve(40)
    y, gp = noisy(f), frozen(Model(grid()))
    model, guide = programs(
        gp, lambda f: dist.Normal(f, 0.5), plate=200 if handler == "subsample" else None
    )
    if handler == "scale":
        model, guide = (poutine.scale(each, scale=0.01) for each in (model, guide))
    if handler == "mask":
        model, guide = programs(gp, lambda f: dist.Normal(f, 0.5).mask(x > 0))
    cvi = CVI(model, guide, Adam({}), elbo())
    cvi.step(x, y)
    assert_close(cvi.evaluate_loss(x, y), *their_estimate(model, guide, x, y))
    likelihood, kept = (
        likelihoods.GaussianLikelihood().initialize(noise=0.25),
        x > (0 if handler == "mask" else -9),
    )
    count = 200 if handler == "subsample" else int(kept.sum())
    assert (
        largest_gradient(gpytorch.mlls.VariationalELBO(likelihood, gp, count), x[kept], y[kept])
        < 1e-6
    )


def test_several_outputs_and_two_gps():
    x, f = curve(40)
    y = dist.Categorical(logits=torch.stack([f, -f], -1)).sample()
    first, second = frozen(Model(grid(), batch=[2], wrap=independent(2))), frozen(Model(grid(4)))

    def program(method, x):
        a, b = (getattr(gp, method)(x, name_prefix=str(n)) for n, gp in enumerate((first, second)))
        with pyro.plate("rows", 40, dim=-1):
            return pyro.sample("a", a), pyro.sample("b", b)

    def model(x):
        a, b = program("pyro_model", x)
        observe(dist.Categorical(logits=a * b.sigmoid().unsqueeze(-1)), y)

    def guide(x):
        program("pyro_guide", x)

    cvi = CVI(model, guide)
    result = cvi.fit(x)
    assert cvi.explain(x)["y"].kind == "quadrature" and result.loss < result.losses[0]
    assert_close(result.loss, *their_estimate(model, guide, x))


def test_latent_inputs_are_left_to_the_optimizer():
    x, f = curve(40)
    gp = Model(grid())

    def warp(x):
        return x * pyro.sample(
            "warp", dist.LogNormal(pyro.param("loc", torch.zeros(())), 0.05 * positive("scale"))
        )

    inner, guide = programs(gp, lambda f: dist.Normal(f, 0.5), inputs=warp)

    def model(x, y):
        pyro.sample("warp", dist.LogNormal(0.0, 0.1))
        inner(x, y)

    cvi = CVI(model, guide, Adam({"lr": 0.01}), elbo())
    losses, report = [cvi.step(x, f) for _ in range(5)], cvi.explain(x, f)
    losses += [cvi.step(x, f) for _ in range(25)]
    assert (
        report["f"].adopted and not report["warp"].adopted and "GP's inputs" in report["warp"].note
    )
    assert losses[-1] < losses[0] / 3 and pyro.param("loc") != 0


def normal(f):
    return dist.Normal(f, 0.5)


def rebuilt(function):
    return dist.Normal(function.base_dist.mean, function.base_dist.stddev).mask(False)


def with_penalty(gp):
    model, guide = programs(gp, normal)
    held = gp.variational_strategy._variational_distribution.variational_mean
    return (lambda x, y: (model(x, y), pyro.factor("penalty", -held.square().sum()))), guide


def with_other_beta(gp):
    model, guide = programs(gp, normal)
    return model, poutine.scale(guide, scale=0.5)


@pytest.mark.parametrize(
    "strategy, make, words",
    [
        (
            variational.CiqVariationalStrategy,
            lambda gp: programs(gp, normal),
            "CiqVariationalStrategy",
        ),
        ("whitened", lambda gp: programs(gp, normal, wrap=rebuilt), "reads the base_dist"),
        ("whitened", with_penalty, "read by other terms"),
        ("whitened", with_other_beta, "do not match"),
    ],
)
def test_what_cannot_be_adopted_runs_as_svi(strategy, make, words):
    x, f = curve(20)
    runs = []
    for kind in (SVI, CVI):
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        inference = kind(
            *make(Model(grid(), strategy)), Adam({"lr": 0.01}), Trace_ELBO(retain_graph=True)
        )
        runs.append([inference.step(x, f) for _ in range(3)])
    assert_close(*runs)
    assert words in inference.explain(x, f)["f"].note
