"""Each conjugate pair is exact in one step.

The truth needs no formula: by Bayes' rule, log p(y, θ) - log q(θ) is the same at every θ only if q
is the posterior, and that constant is the log evidence.
"""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.ops.indexing import Vindex

from pyro_cvi.posterior.distributions import BartlettWishart
from tests.helpers import assert_close, make, observe

sample = pyro.sample


def counts():
    return torch.tensor([0.0, 3, 1, 5, 2, 2])


def reals(*event):
    return (torch.arange(6.0 * torch.Size(event).numel()).reshape(6, *event) * 1.7).sin() + 0.5


def beta():
    return sample("p", dist.Beta(2.0, 0.5))


def dirichlet():
    return sample("p", dist.Dirichlet(torch.tensor([0.5, 1, 2, 3, 1, 1])))


def gamma(*shape):
    return sample("g", dist.Gamma(2.5, 2.0).expand(shape).to_event())


def wishart():
    return sample("w", dist.Wishart(torch.tensor(4.5), torch.eye(2) + 0.3))


def gaussian(**matrix):
    observe(dist.MultivariateNormal(torch.ones(2), **matrix), reals(2))


def normal_gamma():
    tau = gamma()
    observe(dist.Normal(sample("m", dist.Normal(1.0, (0.3 * tau).rsqrt())), tau.rsqrt()), reals())


def normal_inverse_gamma_regression():
    variance = sample("v", dist.InverseGamma(3.0, 2.0))
    slopes = sample("w", dist.Normal(torch.zeros(3), 2 * variance.sqrt()).to_event(1))
    intercept = sample("b", dist.Normal(0.0, (9 * variance) ** 0.5))
    observe(dist.Normal(intercept + reals(3) @ slopes, variance.sqrt()), counts())


def wide_normal_gamma_regression():
    tau = gamma()
    slopes = sample("w", dist.Normal(torch.zeros(9), tau.rsqrt()).to_event(1))
    observe(dist.Normal(reals(9).square() @ slopes, tau.rsqrt()), counts())


def grouped_normal_gamma():
    with pyro.plate("groups", 3):
        tau = sample("tau", dist.Gamma(2.0, 1.0))
        mean = sample("m", dist.Normal(0.0, tau.rsqrt()))
    group = torch.tensor([0, 0, 1, 0, 1, 1])
    observe(dist.Normal(mean[group], tau[group].rsqrt()), reals())


def normal_wishart():
    precision = wishart()
    mean = sample("m", dist.MultivariateNormal(torch.ones(2), precision_matrix=0.2 * precision))
    observe(dist.MultivariateNormal(mean, torch.linalg.inv(precision)), reals(2))


def nested_plates():
    with pyro.plate("columns", 3, dim=-1):
        p = sample("p", dist.Beta(1.0, 2.0))
        with pyro.plate("rows", 6, dim=-2):
            sample("y", dist.Bernoulli(p), obs=(reals(3) > 0.5).double())


def sequential_plate():
    p = beta()
    for row in pyro.plate("rows", 6):
        sample(f"y_{row}", dist.Bernoulli(p), obs=(counts()[row] > 1).double())


def selection(select, prior=lambda: dist.Categorical(torch.tensor([0.3, 0.7]))):
    def model():
        with pyro.plate("rows", 6):
            sample(
                "y",
                dist.Normal(select(sample("z", prior()), torch.tensor([-0.5, 1.0])), 0.8),
                obs=reals(),
            )

    return model


def bernoulli():
    return dist.Bernoulli(0.7)


def chain_in_a_loop():
    state, transition = (
        torch.zeros(2, dtype=torch.long),
        torch.tensor([[8.0, 1, 1], [2, 5, 3], [0, 4, 6]]),
    )
    with pyro.plate("sequences", 2):
        for t in pyro.markov(range(6)):
            state = sample(f"z_{t}", dist.Categorical(transition[state]))
            sample(f"y_{t}", dist.Normal(torch.tensor([-1.0, 0, 1])[state], 0.7), obs=reals(2)[t])


def chain_in_a_factor():
    z = sample("z", dist.Categorical(torch.ones(6, 3)).to_event(1))
    pyro.factor("transitions", reals(3)[z[:-1], z[1:]].sum())
    observe(dist.Poisson(torch.tensor([0.5, 2, 4])[z]), counts())


PAIRS = {
    "beta bernoulli": lambda: observe(dist.Bernoulli(beta()), (counts() > 1).double()),
    "beta complement": lambda: observe(dist.Bernoulli(1 - beta()), (counts() > 1).double()),
    "uniform bernoulli": lambda: observe(
        dist.Bernoulli(sample("p", dist.Uniform(0.0, 1.0))), counts() % 2
    ),
    "beta binomial": lambda: observe(dist.Binomial(counts() + 2, beta()), counts()),
    "beta geometric": lambda: observe(dist.Geometric(beta()), counts()),
    "beta negative binomial": lambda: observe(dist.NegativeBinomial(3.5, beta()), counts()),
    "beta categorical": lambda: observe(
        dist.Categorical(torch.stack([(p := beta()), 1 - p])), counts() % 2
    ),
    "beta factor": lambda: pyro.factor("y", 3 * (p := beta()).log() + 2 * torch.log1p(-p)),
    "dirichlet categorical": lambda: observe(dist.Categorical(dirichlet()), counts().long()),
    "dirichlet logits": lambda: observe(
        dist.Categorical(logits=dirichlet().log()), counts().long()
    ),
    "dirichlet one-hot": lambda: observe(
        dist.OneHotCategorical(dirichlet()), torch.eye(6)[[0, 2, 2]]
    ),
    "dirichlet multinomial": lambda: sample("y", dist.Multinomial(13, dirichlet()), obs=counts()),
    "gamma poisson": lambda: observe(dist.Poisson(gamma() * (1 + reals().abs())), counts()),
    "gamma by group": lambda: observe(dist.Poisson(gamma(2)[counts().long() % 2]), counts()),
    "exponential prior": lambda: observe(
        dist.Poisson(sample("g", dist.Exponential(0.5))), counts()
    ),
    "chi2 prior": lambda: observe(dist.Exponential(sample("g", dist.Chi2(3.0))), counts() + 1),
    "gamma rate": lambda: observe(dist.Gamma(3.0, 2 * gamma()), counts() + 1),
    "tiny shape": lambda: observe(dist.Poisson(sample("g", dist.Gamma(0.01, 0.01))), 0 * counts()),
    "gamma precision": lambda: observe(dist.Normal(1.0, gamma() ** -0.5), reals()),
    "variance": lambda: observe(
        dist.Normal(1.0, sample("v", dist.InverseGamma(3.0, 1.0)).sqrt()), reals()
    ),
    "lognormal": lambda: observe(
        dist.Normal(sample("s", dist.LogNormal(0.0, 2.0)).log(), 1.0), reals()
    ),
    "scaled precision": lambda: gaussian(precision_matrix=gamma() * (torch.eye(2) + 0.5)),
    "scaled covariance": lambda: gaussian(covariance_matrix=(torch.eye(2) + 0.5) / gamma()),
    "scaled tril": lambda: gaussian(scale_tril=torch.ones(2, 2).tril() * gamma().rsqrt()),
    "diagonal precision": lambda: gaussian(precision_matrix=torch.diag(gamma(2))),
    "wishart": lambda: gaussian(precision_matrix=wishart()),
    "wishart inverse": lambda: gaussian(covariance_matrix=wishart().inverse() / 2),
    "wishart tril": lambda: gaussian(scale_tril=torch.linalg.cholesky(torch.linalg.inv(wishart()))),
    "index": selection(lambda z, means: means[z]),
    "vindex": selection(lambda z, means: Vindex(means.expand(6, 2))[torch.arange(6), z]),
    "gather": selection(lambda z, means: means.expand(6, 2).gather(1, z[:, None])[:, 0]),
    "index_select": selection(lambda z, means: means.index_select(0, z)),
    "where": selection(lambda z, means: torch.where(z == 1, means[1], means[0])),
    "bernoulli": selection(lambda z, means: z * means[1] + (1 - z) * means[0], bernoulli),
    "bernoulli index": selection(lambda z, means: means[z.long()], bernoulli),
    "one-hot": selection(
        lambda z, means: z @ means, lambda: dist.OneHotCategorical(torch.tensor([0.3, 0.7]))
    ),
    **{
        model.__name__: model
        for model in [
            normal_gamma,
            normal_inverse_gamma_regression,
            wide_normal_gamma_regression,
            grouped_normal_gamma,
            normal_wishart,
            nested_plates,
            sequential_plate,
            chain_in_a_loop,
            chain_in_a_factor,
        ]
    },
}


@pytest.mark.parametrize("name", PAIRS)
def test_exact_in_one_step(name):
    model = PAIRS[name]
    cvi, guide = make(model)
    assert {site.kind for site in cvi.explain().values()} == {"conjugate"}
    cvi.step()
    loss = cvi.evaluate_loss()
    for _ in range(5):
        draw = poutine.trace(guide).get_trace()
        joint = poutine.trace(poutine.replay(model, draw)).get_trace().log_prob_sum()
        assert_close(draw.log_prob_sum().detach() - joint.detach(), loss, atol=1e-7)


@pytest.mark.parametrize(
    "name, site, kind",
    [
        ("beta binomial", "p", dist.Beta),
        ("dirichlet categorical", "p", dist.Dirichlet),
        ("chi2 prior", "g", dist.Gamma),
        ("variance", "v", dist.InverseGamma),
        ("lognormal", "s", dist.LogNormal),
        ("wishart", "w", BartlettWishart),
        ("index", "z", dist.Categorical),
        ("bernoulli", "z", dist.Bernoulli),
        ("one-hot", "z", dist.OneHotCategorical),
        ("normal_gamma", "m", dist.StudentT),
        ("normal_inverse_gamma_regression", "w", dist.MultivariateStudentT),
        ("normal_wishart", "m", dist.MultivariateStudentT),
        ("normal_wishart", "w", dist.Wishart),
        ("chain_in_a_loop", "z_3", dist.Categorical),
    ],
)
def test_marginals_describe_what_the_guide_samples(name, site, kind):
    cvi, guide = make(PAIRS[name])
    cvi.step()
    marginal, summary = guide.marginal(site), guide.summary()[site]
    assert isinstance(marginal, kind)
    drawn = torch.stack([guide()[site] for _ in range(400)]).detach()
    assert marginal.log_prob(drawn).isfinite().all()
    many = marginal.sample((40_000,)).double()
    assert ((drawn.double().mean(0) - summary.mean).abs() <= 0.25 * summary.sd + 1e-2).all()
    assert_close(drawn.double().std(0), summary.sd, rtol=0.3, atol=0.05)
    assert_close(many.std(0), summary.sd, rtol=0.05, atol=0.005)
    if not marginal.support.is_discrete:
        assert_close(
            (many < summary.upper).double().mean(0), torch.full_like(summary.sd, 0.95), atol=0.01
        )
    assert all(x.isfinite().all() for x in (*guide.natural_params(site), *guide.mean_params(site)))


@pytest.mark.parametrize(
    "bend", [torch.square, lambda x: x.clamp(max=50), torch.sqrt, lambda x: x + 1]
)
def test_a_bent_rate_is_not_conjugate(bend):
    assert (
        make(lambda: observe(dist.Poisson(bend(gamma())), counts()))[0].explain()["y"].kind
        != "conjugate"
    )


@pytest.mark.parametrize(
    "model",
    [
        lambda: observe(dist.Bernoulli(beta() / 2), counts() % 2),
        lambda: observe(dist.Bernoulli(1 - beta() ** 2), counts() % 2),
        lambda: observe(dist.Categorical(dirichlet()[:3]), counts().long() % 3),
        lambda: observe(dist.Categorical(dirichlet()[[0, 0, 1, 2, 3, 4]]), counts().long()),
        lambda: gaussian(covariance_matrix=wishart()),
        lambda: gaussian(precision_matrix=wishart() + torch.eye(2)),
        lambda: gaussian(precision_matrix=wishart() * (torch.eye(2) + 1)),
        lambda: gaussian(scale_tril=gamma(2).rsqrt()[:, None] * torch.ones(2, 2).tril()),
    ],
)
def test_near_misses_are_not_conjugate(model):
    assert make(model)[0].explain()["y"].kind != "conjugate"
