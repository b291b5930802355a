"""Models that between them take every path of the engine, with how each observation is handled."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroSample
from torch import nn
from torch.nn import functional

from tests.helpers import normal_vector, observe

ZOO = {}


def entry(kind, target="real"):
    def register(model):
        ZOO[model.__name__] = (model, kind, target)
        return model

    return register


def data(target):
    x = torch.randn(30, 3)
    signal = x @ torch.tensor([1.0, -0.5, 0.2]) + 0.3
    draw = {
        "real": lambda: signal + 0.5 * torch.randn(30),
        "binary": lambda: torch.bernoulli(signal.sigmoid()),
        "count": lambda: torch.poisson(signal.exp()).clamp(max=20),
        "positive": lambda: (0.5 * signal + 0.3 * torch.randn(30)).exp(),
        "class": lambda: torch.bucketize(signal + torch.randn(30), torch.tensor([-0.5, 0.8])),
    }
    return x, draw[target]()


def predictor(x):
    return x @ normal_vector("w", 3) + pyro.sample("b", dist.Normal(0.0, 2.0))


def glm(name, kind, target, likelihood):
    ZOO[name] = (lambda x, y: observe(likelihood(predictor(x)), y), kind, target)


class Gumbelish(dist.TorchDistribution):
    """A user's own distribution."""

    arg_constraints = {"loc": dist.constraints.real}
    support = dist.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape)

    def log_prob(self, value):
        z = value - self.loc
        return -z - torch.exp(-z) + 0.1 * torch.tanh(z)


glm("linear", "conjugate", "real", lambda a: dist.Normal(a, 0.5))
glm("lognormal", "conjugate", "positive", lambda a: dist.LogNormal(a, 0.5))
glm("logistic", "quadrature", "binary", lambda a: dist.Bernoulli(logits=a))
glm("probit", "quadrature", "binary", lambda a: dist.Bernoulli(dist.Normal(0.0, 1.0).cdf(a)))
glm("cloglog", "quadrature", "binary", lambda a: dist.Bernoulli(-torch.expm1(-a.exp())))
glm("binomial", "quadrature", "count", lambda a: dist.Binomial(20, logits=a))
glm("poisson", "quadrature", "count", lambda a: dist.Poisson(2 * a.exp()))
glm("poisson_softplus", "quadrature", "count", lambda a: dist.Poisson(functional.softplus(a)))
glm("negative_binomial", "quadrature", "count", lambda a: dist.NegativeBinomial(5.0, logits=a))
glm("gamma_poisson", "quadrature", "count", lambda a: dist.GammaPoisson(5.0, 5.0 / a.exp()))
glm("student", "quadrature", "real", lambda a: dist.StudentT(3.0, a, 0.5))
glm("cauchy", "quadrature", "real", lambda a: dist.Cauchy(a, 0.5))
glm("laplace", "quadrature", "real", lambda a: dist.Laplace(a, 0.5))
glm("gamma_regression", "quadrature", "positive", lambda a: dist.Gamma(4.0, 4.0 * (-a).exp()))
glm("own_likelihood", "quadrature", "real", Gumbelish)
glm("relu_mean", "quadrature", "real", lambda a: dist.Normal(a.relu(), 1.0))


@entry("conjugate")
def gamma_precision(x, y):
    tau = pyro.sample("tau", dist.Gamma(2.0, 1.0))
    observe(dist.Normal(predictor(x), tau.rsqrt()), y)


@entry("conjugate")
def ard(x, y):
    alpha = pyro.sample("alpha", dist.Gamma(2.0, 1.0).expand([3]).to_event(1))
    w = pyro.sample("w", dist.Normal(0.0, alpha**-0.5).to_event(1))
    observe(dist.Normal(x @ w, 0.5), y)


@entry("conjugate", "count")
def poisson_rate(x, y):
    rate = pyro.sample("rate", dist.Gamma(0.5, 0.1))
    observe(dist.Poisson(rate * x[:, 0].exp()), y)


@entry("quadrature")
def half_cauchy_scale(x, y):
    observe(dist.Normal(predictor(x), pyro.sample("sigma", dist.HalfCauchy(2.5))), y)


@entry("quadrature")
def laplace_prior_and_scale(x, y):
    w = pyro.sample("w", dist.Laplace(torch.zeros(3), 1.0).to_event(1))
    observe(dist.Laplace(x @ w, pyro.sample("scale", dist.HalfNormal(1.0))), y)


@entry("quadrature")
def folded_prior(x, y):
    sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 2.0)))
    observe(dist.Normal(predictor(x), sigma), y)


@entry("quadrature")
def heteroscedastic(x, y):
    observe(dist.Normal(predictor(x), (x @ normal_vector("v", 3, 0.3)).exp()), y)


@entry("quadrature", "binary")
def random_intercepts(x, y):
    spread = pyro.sample("spread", dist.LogNormal(0.0, 0.5))
    with pyro.plate("groups", 5):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
    observe(dist.Bernoulli(logits=predictor(x) + effect[torch.arange(30) % 5]), y)


@entry("conjugate", "binary")
def coin(x, y):
    observe(dist.Bernoulli(pyro.sample("p", dist.Beta(2.0, 3.0))), y)


@entry("quadrature", "binary")
def wide(x, y):
    features = torch.cat([(x * k).sin() for k in range(1, 15)], -1)
    observe(dist.Bernoulli(logits=features @ normal_vector("w", 42, 0.3)), y)


@entry("conjugate")
def correlated_prior_and_noise(x, y):
    w = pyro.sample("w", dist.MultivariateNormal(torch.ones(3), torch.eye(3) + 0.5))
    pyro.sample("y", dist.MultivariateNormal(x @ w, 0.3 * torch.eye(30) + 0.1), obs=y)


@entry("conjugate")
def masked_and_scaled(x, y):
    a = predictor(x)
    pyro.deterministic("a", a.tanh())
    pyro.factor("penalty", -0.1 * (a * a).sum())
    with poutine.scale(scale=torch.linspace(0.5, 2, 30)), poutine.mask(mask=x[:, 0] > -0.5):
        observe(dist.Normal(a, 0.5), y)


@entry("conjugate")
def random_walk_loop(x, y):
    state = 0.0
    for t in pyro.plate("time", 8):
        state = pyro.sample(f"state_{t}", dist.Normal(0.9 * state, 1.0))
        pyro.sample(f"y_{t}" if t else "y", dist.Normal(state, 0.5), obs=y[t])


@entry("quadrature")
def student_with_scale(x, y):
    observe(dist.StudentT(4.0, predictor(x), pyro.sample("sigma", dist.Uniform(0.0, 5.0))), y)


@entry("quadrature")
def opaque_mean_gamma_precision(x, y):
    tau = pyro.sample("tau", dist.Gamma(2.0, 1.0))
    observe(dist.Normal(x @ normal_vector("w", 3).sinh(), tau.rsqrt()), y)


@entry("quadrature")
def non_centred(x, y):
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    effect = spread * normal_vector("z", 3)
    observe(dist.Normal(x @ effect, 2.0), y)


@entry("quadrature", "class")
def softmax(x, y):
    weights = pyro.sample("w", dist.Normal(torch.zeros(3, 3), 1.0).to_event(2))
    observe(dist.Categorical(logits=x @ weights), y)


@entry("conjugate", "class")
def simplex(x, y):
    observe(dist.Categorical(pyro.sample("p", dist.Dirichlet(torch.ones(3)))), y)


@entry("quadrature")
def correlation(x, y):
    tril = pyro.sample("tril", dist.LKJCholesky(3, 2.0))
    observe(dist.MultivariateNormal(torch.zeros(3), scale_tril=tril), x)


@entry("sampled")
def gaussian_process(x, y):
    length = pyro.sample("length", dist.LogNormal(0.0, 0.5))
    noise = pyro.sample("noise", dist.Gamma(2.0, 2.0))
    kernel = (-0.5 * torch.cdist(x, x).square() / length**2).exp() + noise * torch.eye(30)
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(30), kernel), obs=y)


@entry("sampled")
def change_point(x, y):
    cut = pyro.sample("cut", dist.Normal(0.0, 1.0))
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    observe(dist.Normal(torch.where(x[:, 0] > cut, level, -0.5), 2.0), y)


@entry("sampled")
def reads_item(x, y):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    observe(dist.Normal(slope.item() * x[:, 0], 1.0), y)


@entry("quadrature")
def non_centred_groups(x, y):
    centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
    spread = pyro.sample("spread", dist.HalfCauchy(1.0))
    with pyro.plate("groups", 5):
        effect = centre + spread * pyro.sample("z", dist.Normal(0.0, 1.0))
    observe(dist.Normal(effect[torch.arange(30) % 5], 1.0), y)


@entry("conjugate")
def factorization(x, y):
    left = pyro.sample("left", dist.Normal(torch.zeros(30, 2), 1.0).to_event(2))
    right = pyro.sample("right", dist.Normal(torch.zeros(2, 3), 1.0).to_event(2))
    tau = pyro.sample("tau", dist.Gamma(20.0, 2.0))
    mean = left @ right + normal_vector("bias", 3)
    pyro.sample("y", dist.Normal(mean, tau.rsqrt()).to_event(2), obs=x + 2 * y[:, None])


@entry("conjugate")
def ratings(x, y):
    with pyro.plate("users", 40):
        user = normal_vector("user", 2)
    with pyro.plate("items", 40):
        item = normal_vector("item", 2)
    rows = torch.arange(30)
    observe(dist.Normal((user[rows % 7] * item[rows % 4]).sum(-1), 0.3), 2 + y)


@entry("quadrature", "positive")
def gamma_shape_and_rate(x, y):
    shape, rate = (pyro.sample(name, dist.Gamma(2.0, 1.0)) for name in ("shape", "rate"))
    observe(dist.Gamma(shape, rate), y)


@entry("quadrature", "binary")
def noisy_coin(x, y):
    observe(dist.Bernoulli(0.1 + 0.8 * pyro.sample("p", dist.Beta(2.0, 3.0))), y)


@entry("sampled", "count")
def poisson_gamma(x, y):
    left = pyro.sample("left", dist.Gamma(1.0, 1.0).expand([30, 2]).to_event(2))
    right = pyro.sample("right", dist.Gamma(1.0, 1.0).expand([2, 3]).to_event(2))
    pyro.sample("y", dist.Poisson(left @ right).to_event(2), obs=(y[:, None] + x.abs()).round())


@entry("sampled")
def large_simplex(x, y):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(12, 4)).to_event(1))
    observe(dist.Normal((weights @ torch.arange(4.0))[torch.arange(30) % 12], 1.0), y)


@entry("quadrature")
def wishart_in_a_student(x, y):
    covariance = pyro.sample("covariance", dist.Wishart(torch.tensor(6.0), torch.eye(3) / 6))
    tril = torch.linalg.cholesky(covariance)
    observe(dist.MultivariateStudentT(5.0, torch.zeros(3), tril), x)


@entry("conjugate")
def wishart_regression(x, y):
    precision = pyro.sample("precision", dist.Wishart(torch.tensor(5.0), torch.eye(3)))
    mean = normal_vector("intercept", 3) + y[:, None] * normal_vector("slope", 3)
    observe(dist.MultivariateNormal(mean, precision_matrix=precision), x)


@entry("conjugate")
def tied_mixture(x, y):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    with pyro.plate("components", 2):
        variance = pyro.sample("variance", dist.InverseGamma(3.0, 1.0))
        mean = pyro.sample("mean", dist.Normal(0.0, 3 * variance.sqrt()))
    with pyro.plate("rows", 30):
        z = pyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(mean[z], variance[z].sqrt()), obs=y)


@entry("conjugate")
def wishart_mixture(x, y):
    with pyro.plate("components", 2):
        precision = pyro.sample("precision", dist.Wishart(torch.tensor(5.0), torch.eye(3)))
        mean = pyro.sample(
            "mean", dist.MultivariateNormal(torch.zeros(3), (0.1 * precision).inverse())
        )
    with pyro.plate("rows", 30):
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("y", dist.MultivariateNormal(mean[z], precision_matrix=precision[z]), obs=x)


@entry("quadrature", "binary")
def mixture_of_logistics(x, y):
    slopes = pyro.sample("slopes", dist.Normal(torch.zeros(2, 3), 2.0).to_event(2))
    with pyro.plate("rows", 30):
        z = pyro.sample("z", dist.Categorical(logits=x[:, :2]))
        pyro.sample("y", dist.Bernoulli(logits=(x * slopes[z]).sum(-1)), obs=y)


@entry("quadrature")
def student_mixture(x, y):
    mean = normal_vector("mean", 2, 3.0)
    scale = pyro.sample("scale", dist.LogNormal(-0.5, 0.3))
    with pyro.plate("rows", 30):
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("y", dist.StudentT(4.0, mean[z], scale), obs=y)


@entry("conjugate")
def hidden_markov(x, y):
    transition = pyro.sample("transition", dist.Dirichlet(1 + 3 * torch.eye(2)).to_event(1))
    mean, state = normal_vector("mean", 2, 2.0), 0
    for t in pyro.markov(range(8)):
        state = pyro.sample(f"state_{t}", dist.Categorical(transition[state]))
        pyro.sample(f"y_{t}" if t else "y", dist.Normal(mean[state], 0.7), obs=y[t])


@entry("sampled")
def spike_and_slab(x, y):
    with pyro.plate("columns", 3):
        w, z = pyro.sample("w", dist.Normal(0.0, 1.0)), pyro.sample("z", dist.Bernoulli(0.5))
    observe(dist.Normal(x @ (z * w), 1.0), y)


@entry("conjugate", "count")
def binomial_latent(x, y):
    with pyro.plate("rows", 30):
        count = pyro.sample("count", dist.Binomial(4, 0.4))
        pyro.sample("y", dist.Poisson(0.5 + count), obs=y)


class Regression(PyroModule):
    def __init__(self):
        super().__init__()
        self.linear = PyroModule[nn.Linear](3, 1)
        self.linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 3]).to_event(2))
        self.linear.bias = PyroSample(dist.Normal(0.0, 2.0).expand([1]).to_event(1))

    def forward(self, x, y):
        observe(dist.Bernoulli(self.linear(x).sigmoid().squeeze(-1)), y)


ZOO["module"] = (lambda x, y: Regression()(x, y), "quadrature", "binary")
