"""The worked examples of Khan (2023), against coordinate ascent written out by hand."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, special, stats
from sklearn.mixture import BayesianGaussianMixture

from tests.helpers import assert_close, fit, make, observe


def ascend(model, **options):
    result, guide, report = fit(model, step_size=1.0, tol=1e-6, max_steps=20_000, **options)
    slack = 1e-9 + 1e-4 * ("families" in options)
    assert (torch.tensor(result.losses).diff() < slack).all()
    assert {site.kind for site in report.values()} == {"conjugate"}
    return result, guide


def two_components(y):
    return dist.Normal(-1.0, 1.0).log_prob(y), dist.Normal(1.5, 0.5).log_prob(y)


def test_a_mixture_indicator_follows_bayes_rule():
    first, second = two_components(torch.tensor(0.4))

    def model():
        z = pyro.sample("z", dist.Bernoulli(0.3))
        pyro.factor("y", z * first + (1 - z) * second)

    result, guide = ascend(model)
    evidence = 0.3 * first.exp() + 0.7 * second.exp()
    assert_close(guide.marginal("z").probs, 0.3 * first.exp() / evidence)
    assert_close(result.loss, -evidence.log())


def two_level_mixture(y, size=None):
    first, second = two_components(y)
    weight = pyro.sample("weight", dist.Beta(2.0, 3.0))
    with pyro.plate("rows", len(y), subsample=size) as rows:
        z = pyro.sample("z", dist.Bernoulli(weight))
        pyro.factor("y", torch.where(z.bool(), first[rows], second[rows]))


def responsibilities(y, a, b):
    first, second = two_components(y)
    return (a.digamma() - b.digamma() + first - second).sigmoid()


def test_a_two_level_mixture():
    y = 1.5 * torch.randn(30)
    _, guide = ascend(lambda: two_level_mixture(y))
    a = b = torch.tensor(1.0)
    for _ in range(500):
        chance = responsibilities(y, a, b)
        a, b = 2 + chance.sum(), 3 + (1 - chance).sum()
    assert_close(torch.stack(guide.natural_params("weight")), [a, b], atol=1e-4)
    assert_close(guide.marginal("z").probs, chance, atol=1e-5)


def test_stochastic_vi_takes_a_full_local_step_and_a_short_global_one():
    y = 1.5 * torch.randn(30)
    cvi, guide = make(two_level_mixture, step_size=lambda step: 1 / (step + 2))
    guide(y, torch.arange(5))
    a, b = guide.natural_params("weight")
    for step, rows in enumerate(torch.randperm(30).split(5)):
        cvi.step(y, rows)
        chance = responsibilities(y[rows], a, b)
        a, b = (
            a.lerp(2 + 6 * chance.sum(), 1 / (step + 2)),
            b.lerp(3 + 6 * (1 - chance).sum(), 1 / (step + 2)),
        )
        assert_close(torch.stack(guide.natural_params("weight")), [a, b])
        assert_close(guide.marginal("z").probs[rows], chance)


def test_the_gaussian_mixture_agrees_with_scikit_learn():
    x = torch.tensor([[0.0, 0], [3, 1], [-1, 4]])[torch.arange(300) % 3] + torch.randn(
        300, 2
    ) * torch.tensor([1, 0.7])
    inverse_scale = torch.tensor([[1.5, 0.3], [0.3, 1.0]])

    def model():
        weights = pyro.sample("weights", dist.Dirichlet(torch.full((3,), 0.7)))
        with pyro.plate("components", 3):
            precision = pyro.sample(
                "precision", dist.Wishart(torch.tensor(3.0), inverse_scale.inverse())
            )
            mean = pyro.sample(
                "mean", dist.MultivariateNormal(torch.ones(2), precision_matrix=0.2 * precision)
            )
        with pyro.plate("rows", len(x)):
            z = pyro.sample("z", dist.Categorical(weights))
            pyro.sample("x", dist.MultivariateNormal(mean[z], precision_matrix=precision[z]), obs=x)

    _, guide = ascend(model)
    peer = BayesianGaussianMixture(
        n_components=3,
        weight_concentration_prior_type="dirichlet_distribution",
        weight_concentration_prior=0.7,
        mean_precision_prior=0.2,
        mean_prior=np.ones(2),
        degrees_of_freedom_prior=3.0,
        covariance_prior=inverse_scale.numpy(),
        reg_covar=0,
        tol=1e-12,
        max_iter=5000,
        random_state=0,
    ).fit(x.numpy())
    order = torch.cdist(torch.tensor(peer.means_), guide.marginal("mean").mean).argmin(1)
    assert_close(guide.marginal("mean").mean[order], peer.means_, atol=1e-4)
    assert_close(guide.marginal("precision").mean[order], peer.precisions_, atol=1e-4)
    assert_close(
        guide.marginal("weights").concentration[order], peer.weight_concentration_, atol=1e-3
    )
    assert_close(-2 * guide.natural_params("mean")[1][order], peer.mean_precision_, atol=1e-3)
    assert_close(guide.marginal("z").probs[:, order], peer.predict_proba(x.numpy()), atol=1e-4)


@pytest.mark.parametrize("points", ["", "v", "uv"], ids=["vmp", "ppca", "als"])
@pytest.mark.parametrize("rows", [8, 40], ids=["dense", "blocks"])
def test_matrix_factorization(points, rows):
    y = torch.randn(rows, 2) @ torch.randn(2, 6) * 1.5 + 0.5 * torch.randn(rows, 6)

    def model():
        u = pyro.sample("u", dist.Normal(torch.zeros(rows, 2), 1.0).to_event(2))
        v = pyro.sample("v", dist.Normal(torch.zeros(6, 2), 2.0).to_event(2))
        pyro.sample("y", dist.Normal(u @ v.T, 0.5).to_event(2), obs=y)

    _, guide = ascend(model, **({"families": dict.fromkeys(points, dist.Delta)} if points else {}))

    def update(data, other, other_covariance, prior_precision, is_point):
        second = other.T @ other + len(other) * other_covariance
        covariance = (prior_precision * torch.eye(2) + 4 * second).inverse()
        return 4 * data @ other @ covariance, covariance * (not is_point)

    v, v_covariance = torch.randn(6, 2), torch.zeros(2, 2)
    for _ in range(5000):
        u, u_covariance = update(y, v, v_covariance, 1.0, "u" in points)
        v, v_covariance = update(y.T, u, u_covariance, 0.25, "v" in points)
    # The factors are determined only up to a rotation.
    assert_close(guide.median()["u"] @ guide.median()["v"].T, u @ v.T, atol=1e-3)
    assert_close(
        guide.summary()["u"].sd.square().sum(-1), u_covariance.trace().expand(rows), atol=1e-4
    )
    assert_close(
        guide.summary()["v"].sd.square().sum(-1), v_covariance.trace().expand(6), atol=1e-4
    )


def best_of_family(family, log_joint, start):
    """The parameters and the loss of the best two-parameter q, by scipy's integration."""

    def loss(logs):
        q = family(*np.exp(logs))
        return -(q.expect(log_joint) + q.entropy())

    found = optimize.minimize(
        loss, np.log(start), method="Nelder-Mead", options={"xatol": 1e-4, "fatol": 1e-9}
    )
    return np.exp(found.x), found.fun


@pytest.mark.parametrize("expectation", ["auto", "sampled"])
def test_a_logit_normal_prior_with_a_beta_q(expectation):
    y = (torch.arange(10) < 7).double()

    def model():
        prior = dist.TransformedDistribution(
            dist.Normal(-0.5, 1.0), dist.transforms.SigmoidTransform()
        )
        observe(dist.Bernoulli(pyro.sample("p", prior)), y)

    def log_joint(p):
        return (
            -((special.logit(p) + 0.5) ** 2) / 2
            - np.log(2 * np.pi) / 2
            + 6 * np.log(p)
            + 2 * np.log1p(-p)
        )

    result, guide, report = fit(model, families={"p": dist.Beta}, expectation=expectation)
    exact = expectation == "auto"
    assert (report["p"].kind, report["y"].kind) == (
        "quadrature" if exact else "sampled",
        "conjugate",
    )
    parameters, loss = best_of_family(stats.beta, log_joint, [8, 6])
    assert_close(torch.stack(guide.natural_params("p")), parameters, rtol=2e-3 if exact else 0.1)
    assert_close(result.loss, loss, atol=1e-6 if exact else 0.05)


@pytest.mark.parametrize("prior_shape", [2.0, 0.01])
def test_the_gamma_shape_model(prior_shape, dtype):
    """Equation 68 of Khan and Lin (2017)."""
    y = torch.tensor([0.002, 0.8])

    def log_joint(z):
        prior = (
            prior_shape * np.log(0.5)
            - special.gammaln(prior_shape)
            + (prior_shape - 1) * np.log(z)
            - 0.5 * z
        )
        return prior + (z - 1) * np.log(0.002 * 0.8) - 0.802 - 2 * special.gammaln(z)

    result, guide, report = fit(
        lambda: observe(dist.Gamma(pyro.sample("z", dist.Gamma(prior_shape, 0.5)), 1.0), y)
    )
    assert (report["z"].kind, report["z"].family, report["y"].kind) == (
        "conjugate",
        "Gamma",
        "quadrature",
    )
    parameters, loss = best_of_family(lambda a, b: stats.gamma(a, scale=1 / b), log_joint, [3, 8])
    assert_close(torch.stack(guide.natural_params("z")), parameters, rtol=2e-3)
    assert_close(result.loss, loss, atol=1e-5)


def test_tiny_shapes_in_a_sampled_term_do_not_underflow(float32):
    y = torch.zeros(20, 3)
    y[:5, 0] = 4

    def model():
        left = pyro.sample("left", dist.Gamma(0.01, 0.01).expand([20, 2]).to_event(2))
        right = pyro.sample("right", dist.Gamma(1.0, 1.0).expand([2, 3]).to_event(2))
        pyro.sample("y", dist.Poisson(left @ right).to_event(2), obs=y)

    cvi, guide = make(model)
    losses = [cvi.step() for _ in range(80)]
    assert np.isfinite(losses).all() and losses[-1] < losses[0] - 100
    assert_close(guide.marginal("left").base_dist.concentration[5:].median(), 0.01, rtol=0.5)
    assert_close(
        (guide.marginal("left").mean @ guide.marginal("right").mean)[:5, 0].mean(), 4.0, atol=1.5
    )
