"""Models of a matrix whose mean is a product of latents. Each simulates its own data."""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

Model = Callable[[], None]


def _table(name: str, prior: dist.Distribution, *shape: int) -> Tensor:
    """A latent site of this shape, outside any plate."""
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)))


def negative_binomial(rows: int = 300, columns: int = 400, rank: int = 8) -> Model:
    """Two Gamma factors, and a dispersion for each column."""
    mean = dist.Gamma(1.0, 1.0).sample((rows, rank)) @ dist.Gamma(0.5, 0.5).sample((rank, columns))
    counts = dist.GammaPoisson(10.0, 10.0 / mean).sample()

    def model() -> None:
        codes = _table("codes", dist.Gamma(1.0, 1.0), rows, rank)
        parts = _table("parts", dist.Gamma(0.5, 0.5), columns, rank)
        shape = _table("shape", dist.Gamma(2.0, 0.2), columns)
        likelihood = dist.GammaPoisson(shape, shape / (codes @ parts.T))
        pyro.sample("counts", likelihood.to_event(2), obs=counts)

    return model


def deconvolution(spots: int = 400, genes: int = 300, kinds: int = 10) -> Model:
    """Known profiles in unknown amounts, with gains, a background and a Gamma hierarchy."""
    profiles = dist.Gamma(0.4, 0.4).sample((kinds, genes))
    amounts = dist.Gamma(0.7, 0.7 / dist.Gamma(3.0, 3.0).sample((kinds,))).sample((spots,))
    mean = amounts @ profiles * dist.Gamma(8.0, 8.0).sample((genes,)) + 0.1
    mean = mean * dist.Gamma(20.0, 20.0).sample((spots, 1))
    counts = dist.GammaPoisson(8.0, 8.0 / mean).sample()

    def model() -> None:
        evenness = _table("evenness", dist.Gamma(2.0, 2.0), kinds)
        level = _table("level", dist.Gamma(2.0, 2.0), kinds)
        agreement = pyro.sample("agreement", dist.Gamma(3.0, 0.5))
        gain = _table("gain", dist.Gamma(agreement, agreement), genes)
        background = _table("background", dist.Gamma(1.0, 10.0), genes)
        shape = _table("shape", dist.Gamma(2.0, 0.2), genes)
        with pyro.plate("spots", spots):
            amount = pyro.sample("amount", dist.Gamma(evenness, evenness / level).to_event(1))
            depth = pyro.sample("depth", dist.Gamma(20.0, 20.0))
            mean = (amount @ profiles * gain + background) * depth.unsqueeze(-1)
            pyro.sample("counts", dist.GammaPoisson(shape, shape / mean).to_event(1), obs=counts)

    return model


def horseshoe(rows: int = 300, columns: int = 400, rank: int = 8) -> Model:
    """Sparse loadings, of which two factors are not needed, and a noise scale for each column."""
    truth = torch.randn(rank - 2, columns) * (torch.rand(rank - 2, columns) < 0.25)
    y = torch.randn(rows, rank - 2) @ truth + 0.5 * torch.randn(rows, columns)

    def model() -> None:
        overall = _table("overall", dist.HalfCauchy(1.0), rank, 1)
        local = _table("local", dist.HalfCauchy(1.0), rank, columns)
        loadings = pyro.sample("loadings", dist.Normal(0.0, overall * local).to_event(2))
        noise = _table("noise", dist.LogNormal(0.0, 1.0), columns)
        with pyro.plate("rows", rows):
            scores = _table("scores", dist.Normal(0.0, 1.0), rank)
            pyro.sample("y", dist.Normal(scores @ loadings, noise).to_event(1), obs=y)

    return model


def two_parameter_items(people: int = 1500, items: int = 80) -> Model:
    """Item response with a slope and a difficulty, under hierarchical priors."""
    logits = (0.4 * torch.randn(items)).exp() * (torch.randn(people, 1) - torch.randn(items))
    answers = torch.bernoulli(logits.sigmoid())

    def model() -> None:
        centre = pyro.sample("centre", dist.Normal(0.0, 5.0))
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        variety = pyro.sample("variety", dist.HalfNormal(1.0))
        hard = _table("hard", dist.Normal(centre, spread), items)
        slope = _table("slope", dist.LogNormal(0.0, variety), items)
        with pyro.plate("people", people):
            skill = pyro.sample("skill", dist.Normal(0.0, 1.0)).unsqueeze(-1)
            likelihood = dist.Bernoulli(logits=slope * (skill - hard))
            pyro.sample("answers", likelihood.to_event(1), obs=answers)

    return model


def four_parameter_items(people: int = 2500, items: int = 100) -> Model:
    """With guesses and slips too, on a list of half of the answers."""
    person, item = (torch.rand(people, items) < 0.5).nonzero().T.contiguous()

    def chance(skill: Tensor, slope: Tensor, hard: Tensor, guess: Tensor, slip: Tensor) -> Tensor:
        knows = torch.sigmoid(slope[item] * (skill[person] - hard[item]))
        return guess[item] + (1 - guess[item] - slip[item]) * knows

    truth = torch.randn(people), (0.3 + 0.3 * torch.randn(items)).exp(), torch.randn(items)
    answers = torch.bernoulli(chance(*truth, 0.3 * torch.rand(items), 0.15 * torch.rand(items)))

    def model() -> None:
        skill = _table("skill", dist.Normal(0.0, 1.0), people)
        slope = _table("slope", dist.LogNormal(0.0, 0.5), items)
        hard = _table("hard", dist.Normal(0.0, 2.0), items)
        guess, slip = (_table(name, dist.Beta(2.0, 5.0), items) / 2 for name in ("guess", "slip"))
        with pyro.plate("answers", len(answers)):
            likelihood = dist.Bernoulli(chance(skill, slope, hard, guess, slip))
            pyro.sample("correct", likelihood, obs=answers)

    return model


def topics(documents: int = 400, words: int = 300, rank: int = 6) -> Model:
    """Multinomial counts whose probabilities are Dirichlet shares of Dirichlet topics."""
    mixed = dist.Dirichlet(torch.full((rank,), 0.5)).sample((documents,))
    truth = mixed @ dist.Dirichlet(torch.full((words,), 0.3)).sample((rank,))
    counts = dist.Multinomial(300, truth).sample()

    def model() -> None:
        topics = _table("topics", dist.Dirichlet(torch.full((words,), 0.5)), rank)
        with pyro.plate("documents", documents):
            shares = pyro.sample("shares", dist.Dirichlet(torch.ones(rank)))
            pyro.sample("counts", dist.Multinomial(300, shares @ topics), obs=counts)

    return model


def recommender(users: int = 1000, items: int = 600, rank: int = 5) -> Model:
    """Likes on a list of a fifth of all pairs, with a bias for each item and learned scales."""
    user, item = (torch.rand(users, items) < 0.2).nonzero().T.contiguous()
    logits = torch.randn(users, rank) @ torch.randn(rank, items) * 0.8 + torch.randn(items)
    likes = torch.bernoulli(logits[user, item].sigmoid())

    def model() -> None:
        precision = _table("precision", dist.Gamma(2.0, 2.0), rank)
        tastes = _table("tastes", dist.Normal(0.0, 1.0), users, rank)
        traits = _table("traits", dist.Normal(0.0, precision.rsqrt()), items, rank)
        bias = _table("bias", dist.Normal(0.0, 2.0), items)
        with pyro.plate("pairs", len(likes)):
            logits = (tastes[user] * traits[item]).sum(-1) + bias[item]
            pyro.sample("likes", dist.Bernoulli(logits=logits), obs=likes)

    return model


MODELS: dict[str, Callable[..., Model]] = {
    "negative binomial": negative_binomial,
    "deconvolution": deconvolution,
    "horseshoe factors": horseshoe,
    "two-parameter items": two_parameter_items,
    "four-parameter items": four_parameter_items,
    "topics": topics,
    "recommender": recommender,
}
