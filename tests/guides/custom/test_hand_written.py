"""Hand-written guides against closed forms, read from the user's own parameters."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO, TraceEnum_ELBO
from torch.distributions import constraints
from torch.nn.functional import softplus

from pyro_cvi import CVI
from tests.guides.custom.helpers import (
    correlated_data,
    linear,
    linear_posterior,
    positive,
    real,
    stepped,
    swapped,
    value,
)
from tests.helpers import assert_close, observe, pyro_loss


def coin(flips):
    observe(dist.Bernoulli(pyro.sample("fairness", dist.Beta(10.0, 10.0))), flips)


def coin_guide(flips):
    pyro.sample("fairness", dist.Beta(positive("heads", 15.0), positive("tails", 15.0)))


def flips():
    return torch.tensor([1.0] * 6 + [0.0] * 4)


def test_the_coin_takes_one_step(dtype):
    cvi = swapped(coin, coin_guide)
    assert cvi.evaluate_loss(flips()) == pytest.approx(cvi.step(flips()))
    assert_close([value("heads"), value("tails")], [16, 14], atol=1e-5)
    draws = Predictive(coin, guide=coin_guide, num_samples=300)(flips())["fairness"]
    assert abs(draws.mean() - 16 / 30) < 0.02


def test_the_users_changes_are_honoured():
    cvi = CVI(coin, coin_guide, step_size=0.5)
    cvi.step(flips())
    assert_close(value("heads"), 15.5)
    pyro.get_param_store()["heads"] = torch.tensor(100.0)
    cvi.step(flips())
    assert_close(value("heads"), 58)
    pyro.param("heads").unconstrained().data.zero_()
    cvi.step(flips())
    assert_close(value("heads"), 8.5)
    pyro.clear_param_store()
    cvi.step(flips())
    assert_close(value("heads"), 15.5)


def raw(start=0.5):
    return real("raw", [start] * 3)


SCALES = {
    "constraint": lambda: positive("raw", [1.0] * 3),
    "softplus constraint": lambda: pyro.param(
        "raw", torch.ones(3), constraint=dist.constraints.softplus_positive
    ),
    "interval": lambda: pyro.param("raw", torch.ones(3), constraint=constraints.interval(0, 9)),
    "bare": raw,
    "exp": lambda: raw().exp(),
    "log variance": lambda: torch.exp(0.5 * raw()),
    "softplus": lambda: softplus(raw(), beta=3) + 1e-4,
    "module": lambda: torch.nn.Softplus()(raw()),
    "precision": lambda: 1 / raw().sqrt(),
    "power": lambda: (2 - raw()) ** -0.5,
    "abs": lambda: torch.abs(raw(-1.0)),
    "clamp": lambda: raw().clamp(min=1e-3),
    "sigmoid": lambda: raw().sigmoid() * torch.tensor([1.0, 2.0, 3.0]),
    "log1p": lambda: raw().exp().log1p(),
    "reordered": lambda: raw().exp().flip(0)[[2, 0, 1]],
    "column": lambda: real("raw", torch.zeros(3, 2)).exp().T.unbind()[1],
    "joined": lambda: 2 * torch.cat([real("raw", [0.0]).exp(), positive("rest", [1.0, 1.0])]),
}


@pytest.mark.parametrize("name", SCALES)
def test_any_invertible_spelling_gets_the_diagonal_optimum(name, dtype):
    x, y = correlated_data()

    def guide(x, y):
        pyro.sample("w", dist.Normal(real("loc", torch.randn(3)), SCALES[name]()).to_event(1))

    swapped(linear, guide).step(x, y)
    mean, covariance, _ = linear_posterior(x, y)
    assert_close(value("loc"), mean, atol=1e-4)
    assert_close(SCALES[name]().detach(), covariance.inverse().diagonal().rsqrt(), atol=1e-5)


def matrix(constraint):
    return pyro.param("matrix", torch.eye(3), constraint=constraint)


def rows(constraint):
    return positive("scale", [1.0] * 3).unsqueeze(-1) * matrix(constraint)


COVARIANCES = {
    "cholesky": lambda: {"scale_tril": matrix(constraints.lower_cholesky)},
    "softplus": lambda: {"scale_tril": matrix(dist.constraints.softplus_lower_cholesky)},
    "tril": lambda: {"scale_tril": matrix(constraints.real).tril()},
    "unit": lambda: {"scale_tril": rows(dist.constraints.unit_lower_cholesky)},
    "correlation": lambda: {"scale_tril": rows(constraints.corr_cholesky)},
    "covariance": lambda: {"covariance_matrix": matrix(constraints.positive_definite)},
    "precision": lambda: {"precision_matrix": matrix(constraints.positive_definite)},
}


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_full_gaussian_is_exact_in_one_step(name):
    x, y = correlated_data()

    def q():
        return dist.MultivariateNormal(real("loc", [0.0] * 3), **COVARIANCES[name]())

    cvi = swapped(linear, lambda x, y: pyro.sample("w", q()))
    cvi.step(x, y)
    mean, covariance, loss = linear_posterior(x, y)
    assert_close(q().mean.detach(), mean)
    assert_close(q().covariance_matrix.detach(), covariance)
    assert_close(cvi.evaluate_loss(x, y), loss)


@pytest.mark.parametrize("coupled", [False, True], ids=["apart", "coupled"])
def test_a_plate_of_full_gaussians_keeps_each_groups_block(coupled):
    x, y = correlated_data(columns=6)
    x = x if coupled else x * (torch.arange(40)[:, None] % 2 == torch.arange(6) // 3)

    def model():
        with pyro.plate("groups", 2):
            w = pyro.sample("w", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        observe(dist.Normal(x @ w.reshape(6), 0.5), y)

    def guide():
        tril = pyro.param("tril", torch.eye(3).repeat(2, 1, 1), constraints.lower_cholesky)
        with pyro.plate("groups", 2):
            pyro.sample(
                "w", dist.MultivariateNormal(real("loc", torch.zeros(2, 3)), scale_tril=tril)
            )

    swapped(model, guide).step()
    mean, covariance, _ = linear_posterior(x, y)
    precision = covariance.inverse()
    assert_close(value("loc").reshape(6), mean)
    blocks = torch.stack([precision[:3, :3], precision[3:, 3:]])
    assert_close(value("tril") @ value("tril").mT, blocks.inverse())


COUNTS = torch.tensor([2.0, 0.0, 5.0], dtype=torch.float64)


def simplex(name):
    return pyro.param(name, torch.ones(3) / 3, constraint=constraints.simplex)


def states(z):
    return dist.Normal(z.double(), 1.0)


# The prior, the likelihood of COUNTS, and the guide.
PAIRS = {
    "gamma": (
        lambda: dist.Gamma(2.0, 1.0),
        dist.Poisson,
        lambda: dist.Gamma(positive("a"), positive("b")),
    ),
    "gamma by its mean": (
        lambda: dist.Gamma(2.0, 1.0),
        dist.Poisson,
        lambda: dist.Gamma(a := softplus(real("a")), a / softplus(real("mean"))),
    ),
    "inverse gamma": (
        lambda: dist.InverseGamma(3.0, 1.0),
        lambda z: dist.Normal(0.0, z.sqrt()),
        lambda: dist.InverseGamma(positive("a"), real("b").exp()),
    ),
    "log-normal": (
        lambda: dist.LogNormal(0.0, 1.0),
        lambda z: dist.Normal(z.log(), 1.0),
        lambda: dist.LogNormal(real("a"), positive("b")),
    ),
    "dirichlet": (
        lambda: dist.Dirichlet(torch.ones(6)),
        dist.Categorical,
        lambda: dist.Dirichlet(positive("a", [2.0] * 6)),
    ),
    "wishart": (
        lambda: dist.Wishart(torch.tensor(5.0), torch.eye(3)),
        lambda z: dist.MultivariateNormal(torch.zeros(3), precision_matrix=z),
        lambda: dist.Wishart(positive("df", 9.0), scale_tril=matrix(constraints.lower_cholesky)),
    ),
    "bernoulli": (
        lambda: dist.Bernoulli(0.01),
        states,
        lambda: dist.Bernoulli(pyro.param("a", torch.tensor(0.5), constraints.unit_interval)),
    ),
    "bernoulli logits": (
        lambda: dist.Bernoulli(0.01),
        states,
        lambda: dist.Bernoulli(logits=real("a")),
    ),
    "categorical": (
        lambda: dist.Categorical(torch.ones(3)),
        states,
        lambda: dist.Categorical(simplex("a")),
    ),
    "categorical logits": (
        lambda: dist.Categorical(torch.ones(3)),
        states,
        lambda: dist.Categorical(logits=real("a", [0.0] * 3)),
    ),
    "softmax": (
        lambda: dist.OneHotCategorical(torch.ones(3)),
        lambda z: states(z @ torch.arange(3.0)),
        lambda: dist.OneHotCategorical(real("a", [0.0] * 3).softmax(-1)),
    ),
}


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("name", PAIRS)
def test_a_conjugate_pair_is_exact_in_one_step(name):
    prior, likelihood, family = PAIRS[name]

    def model():
        fn = likelihood(pyro.sample("z", prior()))
        pyro.sample("y", fn.expand([3][len(fn.event_shape) :]).to_event(), obs=COUNTS)

    def guide():
        pyro.sample("z", family())

    cvi = swapped(model, guide)
    cvi.step()
    # Only under the exact posterior does every draw give the same loss.
    assert_close([Trace_ELBO().loss(model, guide) for _ in range(20)], [cvi.evaluate_loss()] * 20)
    assert cvi.explain()["z"].adopted


def test_a_gamma_guide_for_a_term_that_is_not_conjugate():
    y = dist.Gamma(3.0, 1.0).sample((30,))

    def model():
        observe(dist.Gamma(pyro.sample("shape", dist.HalfCauchy(2.0)), 1.0), y)

    def guide():
        pyro.sample("shape", dist.Gamma(positive("a"), positive("b")))

    result = CVI(model, guide).fit()
    grid = torch.linspace(1, 7, 2001)
    joint = dist.Gamma(grid[:, None], 1.0).log_prob(y).sum(1) + dist.HalfCauchy(2.0).log_prob(grid)
    assert result.converged
    assert_close(value("a") / value("b"), joint.softmax(0) @ grid, atol=2e-3)
    assert_close(result.loss, -(joint.exp().sum() * 0.003).log(), atol=0.01)


@pytest.mark.parametrize("way", ["index", "event_dim", "loader"])
def test_a_subsample_writes_its_own_rows(way):
    y = 2 + torch.randn(40)

    def plate(rows):
        if way == "loader":
            return pyro.poutine.scale(scale=40 / len(rows))
        return pyro.plate("rows", 40, subsample=rows)

    def model(rows):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with (
            plate(rows),
            pyro.plate("batch", len(rows)) if way == "loader" else torch.enable_grad(),
        ):
            z = pyro.sample("z", dist.Normal(mean, 1.0))
            pyro.sample("y", dist.Normal(z, 1.0), obs=y[rows])

    def guide(rows):
        pyro.sample("mean", dist.Normal(real("mean_loc"), positive("mean_scale")))
        with (
            plate(rows),
            pyro.plate("batch", len(rows)) if way == "loader" else torch.enable_grad(),
        ):
            if way == "event_dim":
                loc = pyro.param("loc", torch.zeros(40), event_dim=0)
                scale = pyro.param("scale", torch.ones(40), constraints.positive, event_dim=0)
            else:
                loc, scale = real("loc", [0.0] * 40)[rows], positive("scale", [1.0] * 40)[rows]
            pyro.sample("z", dist.Normal(loc, scale))

    cvi, first = CVI(model, guide), torch.tensor([7, 3, 20])
    cvi.step(first)
    assert_close(value("loc"), torch.zeros(40).index_copy(0, first, y[first] / 2))
    for _ in range(25):
        for rows in torch.randperm(40).split(10):
            cvi.step(rows)
    assert_close(value("mean_loc"), y.sum() / 40.02, atol=0.05)
    assert_close(value("loc"), (y + y.mean()) / 2, atol=0.06)
    assert_close(value("scale"), torch.full((40,), 0.5**0.5))


def test_equal_components_are_told_apart():
    y = torch.cat([torch.randn(40) - 4, torch.randn(60) + 4])

    @pyro.infer.config_enumerate
    def model():
        with pyro.plate("components", 2):
            means = pyro.sample("means", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 100):
            pyro.sample(
                "y",
                dist.Normal(means[pyro.sample("z", dist.Categorical(torch.ones(2)))], 1.0),
                obs=y,
            )

    def guide():
        with pyro.plate("components", 2):
            pyro.sample(
                "means", dist.Normal(real("loc", [0.0, 0.0]), positive("scale", [1.0, 1.0]))
            )

    stepped(swapped(model, guide, loss=TraceEnum_ELBO(max_plate_nesting=1)), 5)
    assert_close(value("loc").sort().values, [y[:40].mean(), y[40:].mean()], atol=0.02)


def test_an_auxiliary_site_with_the_users_own_transform():
    def model():
        observe(dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), COUNTS)

    def guide():
        log = pyro.sample(
            "log", dist.Normal(real("m"), positive("s")), infer={"is_auxiliary": True}
        )
        pyro.sample("rate", dist.Delta(log.exp(), -log))

    result = CVI(model, guide).fit()
    assert_close([value("s"), value("m")], [1 / 3, torch.tensor(9 / 4).log() - 1 / 18], atol=1e-3)
    loss, error = pyro_loss(model, guide)
    assert abs(result.loss - loss) < 4 * error
