"""Laplace and the delta method, against SciPy's optimizer and dense Hessians."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoMultivariateNormal
from scipy import optimize
from torch.autograd.functional import hessian
from torch.distributions import constraints

from examples import correlated_topics, language_model
from pyro_cvi import CVI, CVIError
from tests.helpers import assert_close, fit, log_joint, make, normal_vector, observe
from tests.zoo import ZOO, data

LIKELIHOODS = {
    "logistic": ("binary", lambda x, w: dist.Bernoulli(logits=x @ w)),
    "poisson": ("count", lambda x, w: dist.Poisson((x @ w).exp())),
    "student": ("real", lambda x, w: dist.StudentT(4.0, x @ w, 1.0)),
    "two predictors": ("real", lambda x, w: dist.Normal(x @ w, (x.flip(-1) @ w / 4).exp())),
    "softmax": ("class", lambda x, w: dist.Categorical(logits=x * w)),
    "shared": ("real", lambda x, w: dist.Normal(x @ w, (torch.eye(3) + w.outer(w)).det())),
    "opaque": ("real", lambda x, w: dist.Normal((x @ w / 8).tanh().cumsum(0), 1.0)),
}


def problem(name):
    target, likelihood = LIKELIHOODS[name]
    x, y = data(target)

    def model():
        observe(likelihood(x, normal_vector("w", 3)), y)

    return model, lambda w: log_joint(model, {"w": w})


def maximizer(function, start):
    def negated(point):
        point = torch.tensor(point, requires_grad=True)
        value = -function(point)
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    return torch.tensor(optimize.minimize(negated, start.numpy(), jac=True, tol=1e-9).x)


def second_order_bound(density, mean):
    """At its best covariance, where the trace cancels the entropy's constant."""
    log_det = (-hessian(density, mean, create_graph=True)).logdet()
    return density(mean) + (len(mean) * math.log(2 * math.pi) - log_det) / 2


@pytest.mark.parametrize("method", ["laplace", "delta"])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_against_an_independent_optimizer(name, method):
    model, density = problem(name)
    result, guide, report = fit(model, expectation=method, tol=1e-6)
    q = guide.marginal("w")
    objective = density if method == "laplace" else lambda w: second_order_bound(density, w)
    best = maximizer(objective, q.mean + 0.05)
    assert (report["y"].kind, report["w"].kind) == (method, "conjugate")
    assert_close(q.mean, best, atol=2e-5)
    assert_close(q.covariance_matrix, -hessian(density, best).inverse(), atol=2e-5)
    assert_close(result.loss, -second_order_bound(density, best).item(), atol=1e-4)


def test_the_mode_is_that_of_the_unconstrained_value():
    y = torch.tensor([0.3, 1.2, 2.5, 0.8])

    def model():
        observe(dist.Gamma(pyro.sample("a", dist.Uniform(0.0, 5.0)), 1.0), y)

    def density(u):
        share = u[0].sigmoid()
        return log_joint(model, {"a": 5 * share}) + (5 * share * (1 - share)).log()

    _, guide, _ = fit(model, expectation="laplace", tol=1e-6)
    assert_close(
        guide.median()["a"], 5 * maximizer(density, torch.zeros(1))[0].sigmoid(), atol=1e-5
    )


@pytest.mark.parametrize("groups, rows", [(1, 40), (30, 600)])
def test_each_row_of_a_plate_has_its_own_mode_and_hessian(groups, rows):
    """More classes than a cubature would take."""
    group, y = torch.randint(groups, (rows,)), torch.randint(24, (rows,))

    def model():
        with pyro.plate("groups", groups):
            theta = normal_vector("theta", 24)
        observe(dist.Categorical(logits=theta[group]), y)

    _, guide, report = fit(model, expectation="laplace", tol=1e-6)
    q, counts = guide.marginal("theta"), y[group == 0].bincount(minlength=24).double()

    def density(theta):
        return counts @ theta.log_softmax(0) - theta @ theta / 2

    best = maximizer(density, torch.zeros(24))
    assert report["theta"].structure == ("dense" if groups == 1 else "blocks")
    assert_close(q.mean[0], best, atol=1e-5)
    assert_close(q.covariance_matrix[0], -hessian(density, best).inverse(), atol=1e-5)


def test_the_language_model_alternates_as_in_the_paper():
    counts = dist.Multinomial(40, dist.Dirichlet(torch.ones(4)).sample((6,))).sample()
    _, guide, report = fit(language_model.model, counts, expectation="laplace", tol=1e-7)
    theta, frequencies = guide.marginal("theta"), guide.marginal("frequencies")
    (logs,) = guide.mean_params("frequencies")

    def density(u):
        return (
            (u.exp() * logs).sum()
            + 6 * (u.exp().sum().lgamma() - u.exp().lgamma().sum())
            - u @ u / 2
        )

    assert (report["frequencies"].kind, report["counts"].kind) == ("laplace", "conjugate")
    assert_close(theta.mean, maximizer(density, torch.zeros(4)), atol=1e-4)
    assert_close(theta.covariance_matrix, -hessian(density, theta.mean).inverse(), atol=1e-5)
    expected = theta.mean.exp() * (1 + theta.variance / 2) + counts
    assert_close(frequencies.concentration, expected, atol=1e-4)


def test_an_opaque_mean_stays_conjugate_in_its_precision():
    x, y = data("real")

    def mean(w):
        return (x @ w).tanh().cumsum(0) / 5

    def model():
        tau = pyro.sample("tau", dist.Gamma(2.0, 1.0))
        observe(dist.Normal(mean(normal_vector("w", 3)), tau.rsqrt()), y)

    def squares(w):
        return (y - mean(w)).square().sum()

    _, guide, _ = fit(model, expectation="laplace", families={"tau": dist.Gamma}, tol=1e-7)
    w, tau = guide.marginal("w"), guide.marginal("tau")
    expected = squares(w.mean) + (hessian(squares, w.mean) * w.covariance_matrix).sum() / 2
    assert_close(tau.rate, 1 + expected / 2, atol=1e-4)
    assert_close(
        w.mean, maximizer(lambda u: -tau.mean * squares(u) - u @ u, w.mean + 0.01), atol=1e-5
    )


def test_the_correlated_topic_model_is_at_a_fixed_point_of_em():
    documents, vocabulary, topics = 12, 9, 3
    doc = torch.arange(documents).repeat_interleave(30)
    word = 3 * torch.multinomial((2 * torch.randn(documents, 3)).softmax(-1), 30, True).reshape(-1)
    word = word + torch.randint(3, word.shape)
    arguments = correlated_topics.model, doc, word, documents, vocabulary, topics
    options = {"families": correlated_topics.ESTIMATED, "expectation": "laplace", "tol": 1e-5}
    _, guide, report = fit(*arguments, **options)
    theta, z, point = guide.marginal("theta"), guide.marginal("z").probs, guide.median()
    assert [report[name].family for name in correlated_topics.ESTIMATED] == ["Delta"] * 3
    assert_close(z, (theta.mean[doc] + point["phi"].T[word].log()).softmax(-1), atol=1e-4)
    counts = torch.zeros(vocabulary, topics).index_add(0, word, z).T + 1 / topics
    assert_close(point["phi"], counts / counts.sum(-1, True), atol=1e-4)
    centred, shares = theta.mean - point["mean"], theta.mean.softmax(-1)
    scatter = centred.T @ centred + theta.covariance_matrix.sum(0) + 2 * topics * torch.eye(topics)
    assert_close(point["precision"], (documents + 2 * topics) * scatter.inverse(), atol=1e-4)
    pull = torch.zeros(documents, topics).index_add(0, doc, z) - 30 * shares
    assert_close(pull, centred @ point["precision"], atol=1e-3)
    bend = 30 * (shares.diag_embed() - shares[:, None] * shares[..., None])
    assert_close(theta.precision_matrix, point["precision"] + bend, atol=1e-3)


@pytest.mark.parametrize("method", ["laplace", "delta"])
def test_a_parameter_takes_the_m_step(method):
    x, y = data("binary")

    def model():
        sd = pyro.param("sd", torch.tensor(3.0), constraint=constraints.positive)
        observe(dist.Bernoulli(logits=x @ normal_vector("w", 3, sd)), y)

    _, guide, _ = fit(model, expectation=method, tol=1e-5)
    q = guide.marginal("w")
    assert_close(pyro.param("sd").detach() ** 2, (q.mean**2 + q.variance).mean(), atol=1e-3)


def test_a_guide_of_the_users_gets_the_same_answer():
    model, density = problem("logistic")
    guide = AutoMultivariateNormal(model)
    assert CVI(model, guide, expectation="laplace").fit().converged
    assert_close(guide.median()["w"], maximizer(density, torch.zeros(3)), atol=1e-3)


def test_float32_and_minibatches(float32):
    x = torch.randn(400, 2)
    y = torch.bernoulli(x[:, 0].sigmoid())

    def model(batch):
        w = normal_vector("w", 2)
        with pyro.plate("rows", 400, subsample_size=batch) as rows:
            pyro.sample("y", dist.Bernoulli(logits=x[rows] @ w), obs=y[rows])

    whole, batched = (fit(model, n, expectation="laplace")[1].marginal("w") for n in (None, 100))
    assert whole.mean.dtype == torch.float32
    assert ((whole.mean - batched.mean).abs() < 0.3 * whole.stddev).all()


@pytest.mark.parametrize(
    "name, cause",
    [
        ("laplace", "site 'y' has a kink"),
        ("change_point", "site 'y' has a kink or a jump"),
        ("reads_item", "reads a latent's value into Python"),
        ("spike_and_slab", "not conjugate in z"),
    ],
)
def test_what_has_no_second_derivative_is_refused(name, cause):
    model, _, target = ZOO[name]
    with pytest.raises(CVIError, match=f"{cause}.*Use expectation='auto'"):
        make(model, expectation="delta")[0].step(*data(target))


def test_an_unbounded_delta_objective_is_named():
    model, _, target = ZOO["poisson_gamma"]
    with pytest.warns(UserWarning, match="too convex for the delta method"):
        assert not make(model, expectation="delta", max_steps=15)[0].fit(*data(target)).converged
