"""Mixtures, chains and factorizations."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, autoguide, config_enumerate
from torch.distributions import constraints
from torch.nn.functional import softplus

from benchmarks.swap.case import Case, normal, positive


def gaussian_mixture() -> Case:
    @config_enumerate
    def model(y):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
        sd = pyro.sample("sd", dist.LogNormal(0.0, 2.0))
        with pyro.plate("components", 3):
            means = pyro.sample("means", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", len(y)):
            component = pyro.sample("component", dist.Categorical(weights))
            pyro.sample("y", dist.Normal(means[component], sd), obs=y)

    y = torch.tensor([-4.0, 0.0, 5.0])[torch.randint(3, (500,))] + torch.randn(500)
    start = {"means": y.quantile(torch.tensor([0.1, 0.4, 0.7])), "sd": y.std() / 2}
    guide = autoguide.AutoDelta(
        poutine.block(model, hide=["component"]), autoguide.init_to_value(values=start)
    )
    return Case(model, guide, (y,), TraceEnum_ELBO(max_plate_nesting=1), draws=1)


def poisson_mixture() -> Case:
    def model(y):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("components", 3):
            rates = pyro.sample("rates", dist.Gamma(2.0, 0.1))
        with pyro.plate("rows", len(y)):
            component = pyro.sample("component", dist.Categorical(weights))
            pyro.sample("y", dist.Poisson(rates[component]), obs=y)

    @config_enumerate
    def guide(y):
        pyro.sample("weights", dist.Dirichlet(positive("counts", torch.full((3,), 10.0))))
        shapes = positive("shapes", torch.tensor([50.0, 150.0, 300.0]))
        with pyro.plate("components", 3):
            pyro.sample("rates", dist.Gamma(shapes, positive("exposures", torch.full((3,), 10.0))))
        shares = pyro.param("shares", torch.ones(len(y), 3) / 3, constraint=constraints.simplex)
        with pyro.plate("rows", len(y)):
            pyro.sample("component", dist.Categorical(shares))

    y = torch.poisson(torch.tensor([2.0, 12.0, 40.0])[torch.randint(3, (300,))])
    return Case(model, guide, (y,), TraceEnum_ELBO(max_plate_nesting=1))


def hidden_markov() -> Case:
    def model(y):
        moves = pyro.sample("moves", dist.Dirichlet(1 + 4 * torch.eye(3)).to_event(1))
        tones = pyro.sample("tones", dist.Beta(2.0, 2.0).expand([3, y.shape[-1]]).to_event(2))
        state = 0
        with pyro.plate("sequences", len(y)):
            for t in pyro.markov(range(y.shape[1])):
                marked = {"enumerate": "parallel"}
                state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]), infer=marked)
                pyro.sample(f"y_{t}", dist.Bernoulli(tones[state]).to_event(1), obs=y[:, t])

    states = (torch.rand(30, 20) < 0.2).cumsum(1) % 3
    y = torch.bernoulli(dist.Beta(0.5, 0.5).sample((3, 8))[states])
    guide = autoguide.AutoDelta(poutine.block(model, expose=["moves", "tones"]))
    return Case(model, guide, (y,), TraceEnum_ELBO(max_plate_nesting=1), steps=400, draws=1)


def topics() -> Case:
    count, words, documents, length = 5, 40, 60, 40

    def model(text):
        with pyro.plate("topics", count):
            vocabulary = pyro.sample("vocabulary", dist.Dirichlet(torch.full((words,), 0.3)))
        with pyro.plate("documents", documents):
            shares = pyro.sample("shares", dist.Dirichlet(torch.full((count,), 0.5)))
            with pyro.plate("places", length):
                topic = pyro.sample(
                    "topic", dist.Categorical(shares), infer={"enumerate": "parallel"}
                )
                pyro.sample("text", dist.Categorical(vocabulary[topic]), obs=text)

    def guide(text):
        with pyro.plate("topics", count):
            counts = positive("word_counts", lambda: 1 + torch.rand(count, words))
            pyro.sample("vocabulary", dist.Dirichlet(counts))
        with pyro.plate("documents", documents):
            pyro.sample(
                "shares", dist.Dirichlet(positive("topic_counts", torch.ones(documents, count)))
            )

    shares = dist.Dirichlet(torch.full((count,), 0.5)).sample((documents,))
    vocabulary = dist.Dirichlet(torch.full((words,), 0.3)).sample((count,))
    text = dist.Categorical(shares @ vocabulary).sample((length,))
    return Case(model, guide, (text,), TraceEnum_ELBO(max_plate_nesting=2), steps=1000, draws=20)


def sparse_gamma() -> Case:
    rows, columns, count = 100, 60, 5

    def model(y):
        loadings = pyro.sample(
            "loadings", dist.Gamma(0.5, 0.5).expand([count, columns]).to_event(2)
        )
        with pyro.plate("rows", rows):
            scores = pyro.sample("scores", dist.Gamma(0.5, 0.5).expand([count]).to_event(1))
            pyro.sample("y", dist.Poisson(scores @ loadings).to_event(1), obs=y)

    def gamma(name, *shape):
        concentration, mean = (
            softplus(pyro.param(f"{name}_{part}", lambda: 0.5 + 0.1 * torch.randn(shape)))
            for part in ("concentration", "mean")
        )
        return dist.Gamma(concentration, concentration / mean)

    def guide(y):
        pyro.sample("loadings", gamma("loadings", count, columns).to_event(2))
        with pyro.plate("rows", rows):
            pyro.sample("scores", gamma("scores", rows, count).to_event(1))

    draw = dist.Gamma(0.5, 0.5).sample
    y = torch.poisson(draw((rows, count)) @ draw((count, columns)))
    return Case(model, guide, (y,), draws=100)


def matrix_factorization() -> Case:
    def model(user, item, y):
        users, items = normal("users", 100, 3), normal("items", 80, 3)
        with pyro.plate("ratings", len(y)):
            pyro.sample("y", dist.Normal((users[user] * items[item]).sum(-1), 0.5), obs=y)

    user, item = torch.randint(100, (3000,)), torch.randint(80, (3000,))
    y = (torch.randn(100, 3)[user] * torch.randn(80, 3)[item]).sum(-1) + 0.5 * torch.randn(3000)
    return Case(model, autoguide.AutoNormal(model), (user, item, y))


CASES = [
    gaussian_mixture,
    poisson_mixture,
    hidden_markov,
    topics,
    sparse_gamma,
    matrix_factorization,
]
