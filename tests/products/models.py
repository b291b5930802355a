"""Small matrices, in many spellings. Each model reads the same ``(N, G)`` counts ``y``."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from torch.distributions import constraints
from torch.nn import functional

from pyro_cvi import CVI

N, G, K = 24, 18, 3


def counts(rows=N, columns=G):
    factor = dist.Gamma(2.0, 1.5)
    return torch.poisson(factor.sample((rows, K)) @ factor.sample((K, columns)))


def table(name, prior, *shape):
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)))


def real(name, *shape):
    return table(name, dist.Normal(0.0, 1.0), *shape)


def positive(name, *shape):
    return table(name, dist.Gamma(2.0, 1.5), *shape)


def observe(likelihood, y):
    with pyro.plate("rows", len(y), dim=-2), pyro.plate("columns", y.shape[1], dim=-1):
        pyro.sample("y", likelihood, obs=y)


def poisson(y):
    observe(dist.Poisson(positive("a", len(y), K) @ positive("b", K, y.shape[1])), y)


def gaussian(y):
    observe(dist.Normal(real("a", len(y), K) @ real("b", y.shape[1], K).T + real("m", G), 1.0), y)


def einsum_in_one_event(y):
    mean = torch.einsum("kn,...gk->...ng", positive("a", K, N), positive("b", G, K))
    pyro.sample("y", dist.Poisson(mean).to_event(2), obs=y)


def summed_broadcast(y):
    observe(dist.Poisson((real("a", N, 1, K) * real("b", G, K)).sum(-1).exp()), y)


def linear_layer(y):
    observe(
        dist.Poisson(functional.linear(real("a", N, K), real("b", G, K), real("m", G)).exp()), y
    )


def listed(y):
    row, column = (y % 3 != 1).nonzero().T
    logits = (real("a", N, K)[row] * real("b", G, K)[column]).sum(-1) + real("m", G)[column]
    with pyro.plate("entries", len(row)):
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=(y[row, column] > 5).to(y))


def item_response(y):
    row, column = torch.ones_like(y).nonzero().T
    knows = positive("slope", G)[column] * (real("skill", N)[row] - real("hard", G)[column])
    guess = table("guess", dist.Beta(2.0, 6.0), G)
    chance = guess[column] + (1 - guess[column]) * knows.sigmoid()
    pyro.sample("y", dist.Bernoulli(chance).to_event(1), obs=(y > 5).to(y).reshape(-1))


def gains_batches_and_dispersions(y):
    batch = torch.arange(N, device=y.device) % 2
    background = functional.one_hot(batch).to(y) @ positive("background", 2, G)
    mean = positive("a", N, K) @ positive("b", K, G) * positive("gain", G) + background
    shape = positive("shape", 2, G)[batch]
    observe(dist.GammaPoisson(shape, shape / (mean * positive("depth", N, 1))), y)


def zero_inflated(y):
    shape, mean = positive("shape", G), positive("a", N, K) @ positive("b", K, G)
    logits = mean.log() - shape.log()
    observe(dist.ZeroInflatedNegativeBinomial(shape, logits=logits, gate_logits=real("gate", G)), y)


def topics(y):
    words = table("b", dist.Dirichlet(y.new_ones(G)), K)
    with pyro.plate("rows", N):
        shares = pyro.sample("a", dist.Dirichlet(y.new_ones(K)))
        pyro.sample("y", dist.Multinomial(1000, shares @ words), obs=y)


def softmax(y):
    logits = real("a", N, K) @ real("b", K, G)
    with pyro.plate("rows", N):
        pyro.sample("y", dist.Multinomial(1000, logits=logits), obs=y)


def masked_and_scaled(y):
    mean = real("a", N, K) @ (real("b", K, G) * positive("scale", K, 1))
    with poutine.mask(mask=y != 2), poutine.scale(scale=0.7):
        observe(dist.StudentT(4.0, mean, positive("noise", G)), y.where(y != 2, torch.nan))


def some_columns_of_a_table(y):
    a = positive("a", N, K + 2)
    observe(dist.Poisson(a[:, 1:-1] @ positive("b", K, G) + a[:, :1]), y)


def one_table_on_both_sides(y):
    a = real("a", N, K)
    observe(dist.Bernoulli(logits=a @ a[:G].T), (y > 5).to(y))


def a_batch_of_matrices(y):
    mean = positive("a", 2, N // 2, K) @ positive("b", 2, K, G)
    pyro.sample("y", dist.Poisson(mean).to_event(3), obs=y.reshape(2, -1, G))


def learned_profiles(y):
    profiles = pyro.param("profiles", 1 + y[:K] / 5, constraint=constraints.positive)
    gain = pyro.param("gain", y.new_ones(G), constraint=constraints.positive)
    observe(dist.Poisson(positive("a", N, K) @ profiles * gain), y)


MODELS = [
    poisson,
    gaussian,
    einsum_in_one_event,
    summed_broadcast,
    linear_layer,
    listed,
    item_response,
    gains_batches_and_dispersions,
    zero_inflated,
    topics,
    softmax,
    masked_and_scaled,
    some_columns_of_a_table,
    one_table_on_both_sides,
    a_batch_of_matrices,
    learned_profiles,
]


def estimate_of(model, y, guide=None):
    """The engine's estimate at the guide's start, which must have ``y`` as a large product."""
    guide = guide or AutoNormal(model)
    cvi = CVI(model, guide)
    assert "large product" in cvi.explain(y)["y"].reason
    return cvi._driver.engine.estimate(cvi._program((y,), {}))
