"""Seeded random models, and two checks of a fit by Pyro's own means.

``python -m tests.random_models 0 1000`` runs those seeds, and prints the ones that fail.
"""

import math
import random
import sys
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from torch.nn import functional

from pyro_cvi import CVI, AutoNatural

REAL_PRIORS = {
    "Normal": lambda sd: dist.Normal(0.3, sd),
    "Laplace": lambda sd: dist.Laplace(0.0, sd),
    "StudentT": lambda sd: dist.StudentT(5.0, 0.0, sd),
    "Uniform": lambda sd: dist.Uniform(-2.0, 3.0),
}
# A prior, and the scale that its value stands for.
SCALES = {
    "fixed": None,
    "Gamma precision": (dist.Gamma, (4.0, 3.0), torch.rsqrt),
    "InverseGamma variance": (dist.InverseGamma, (4.0, 3.0), torch.sqrt),
    "Gamma": (dist.Gamma, (4.0, 4.0), torch.clone),
    "HalfNormal": (dist.HalfNormal, (1.0,), torch.clone),
    "HalfCauchy": (dist.HalfCauchy, (0.5,), torch.clone),
    "LogNormal": (dist.LogNormal, (0.0, 0.5), torch.clone),
    "Beta": (dist.Beta, (3.0, 2.0), torch.clone),
}
# From a predictor and a scale.
LIKELIHOODS = {
    "Normal": dist.Normal,
    "LogNormal": dist.LogNormal,
    "StudentT": lambda a, sd: dist.StudentT(4.0, a, sd),
    "Laplace": dist.Laplace,
    "tanh": lambda a, sd: dist.Normal(2 * a.tanh(), sd),
    "logit": lambda a, sd: dist.Bernoulli(logits=a),
    "probit": lambda a, sd: dist.Bernoulli(dist.Normal(0.0, 1.0).cdf(a / 2)),
    "Binomial": lambda a, sd: dist.Binomial(5, logits=a),
    "Poisson": lambda a, sd: dist.Poisson(sd * (a / 2).exp()),
    "softplus": lambda a, sd: dist.Poisson(functional.softplus(a) + 0.01),
    "NegativeBinomial": lambda a, sd: dist.NegativeBinomial(3.0 * sd, logits=a / 2),
    "Gamma": lambda a, sd: dist.Gamma(3.0, sd * (-a / 2).exp()),
}
EFFECTS = ("none", "none", "centred", "non-centred")


class RandomModel:
    """It broadcasts over particles on the axis -2, so that Pyro's checks are quick."""

    def __init__(self, seed):
        numbers = random.Random(seed)
        pyro.set_rng_seed(seed)
        options = REAL_PRIORS, SCALES, SCALES, SCALES, LIKELIHOODS, EFFECTS
        self.choices = [numbers.choice(list(each)) for each in options]
        rows, columns = numbers.choice([1, 5, 20, 40]), numbers.randint(1, 4)
        self.x = torch.randn(rows, columns) * numbers.choice([0.1, 1.0])
        self.groups, self.has_bias = torch.randint(3, (rows,)), numbers.random() < 0.5
        self.mask = torch.rand(rows) < 0.8 if numbers.random() < 0.3 else True
        self.weight = numbers.choice([1.0, 1.0, 1.0, 0.5, torch.rand(rows) + 0.5])
        likelihood = LIKELIHOODS[self.choices[4]]
        self.y = likelihood(self.x @ torch.randn(columns) / 2, torch.tensor(0.7)).sample()

    @staticmethod
    def scale(name, choice):
        if SCALES[choice] is None:
            return torch.tensor(0.8)
        family, arguments, transform = SCALES[choice]
        return transform(pyro.sample(name, family(*arguments)))

    def __call__(self):
        prior, weights, effects, noise, likelihood, kind = self.choices
        sd = self.scale("weights_scale", weights)
        with pyro.plate("columns", self.x.shape[1], dim=-1):
            a = pyro.sample("w", REAL_PRIORS[prior](sd)) @ self.x.mT
        if self.has_bias:
            a = a + pyro.sample("bias", dist.Normal(0.0, 1.0))
        if kind != "none":
            sd = self.scale("effects_scale", effects)
            with pyro.plate("groups", 3, dim=-1):
                own = pyro.sample("effects", dist.Normal(0.0, sd if kind == "centred" else 1.0))
            a = a + (own if kind == "centred" else sd * own)[..., self.groups]
        sd = self.scale("noise_scale", noise)
        with (
            pyro.plate("rows", len(self.y), dim=-1),
            poutine.mask(mask=self.mask),
            poutine.scale(scale=self.weight),
        ):
            pyro.sample("y", LIKELIHOODS[likelihood](a, sd), obs=self.y)


def _elbo(particles):
    return Trace_ELBO(particles, max_plate_nesting=1, vectorize_particles=True)


def _losses(model, guide):
    """On the same random numbers at every call."""
    pyro.set_rng_seed(0)
    return torch.tensor([_elbo(1000).loss(model, guide) for _ in range(8)])


def _standard_error(losses):
    return losses.std().item() / math.sqrt(len(losses))


def faults_of(seed, svi_steps=150):
    model = RandomModel(seed)
    pyro.clear_param_store()
    cvi = CVI(model, guide := AutoNatural(model))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = cvi.fit()
    is_sampled = any(site.kind == "sampled" for site in cvi.explain().values())
    if not result.converged:
        yield f"no convergence in {result.steps} steps"
    before = _losses(model, guide)
    slack = 6 * _standard_error(before) + (0.15 if is_sampled else 0.02)
    if not abs(result.loss - before.mean()) < slack:
        yield f"the loss is {result.loss:.3f}, but Trace_ELBO's is {before.mean():.3f}"
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.003}), _elbo(64))
    for _ in range(svi_steps):
        svi.step()
    gains = before - _losses(model, guide)
    if gains.mean() > 5 * _standard_error(gains) + 0.02:
        yield f"SVI gains {gains.mean():.3f}"


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for seed in range(*map(int, sys.argv[1:])):
        try:
            found = list(faults_of(seed))
        except Exception as error:
            found = [repr(error)[:300]]
        if found:
            print(seed, RandomModel(seed).choices, found, flush=True)
