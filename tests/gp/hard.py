"""Problems whose kernel matrices are all but singular, or whose likelihoods are far from Gaussian.

Each case gives a model with the named variational distribution, a likelihood, inputs and targets.
"""

from functools import partial

import torch
from gpytorch import likelihoods, means

from tests.gp.models import Model, Poisson, curve, grid, independent, labels, noisy


def class_blocks(rows, distribution):
    model = Model(torch.linspace(-10, 10, 100), "whitened", distribution, [3], independent(3))
    likelihood = likelihoods.SoftmaxLikelihood(num_classes=3, mixing_weights=False)
    return model, likelihood, torch.linspace(-10, 10, rows), torch.arange(rows) * 3 // rows


def counts(rows, distribution):
    x = torch.linspace(0, 1, rows)
    y = torch.poisson((3 + 2 * (2 * torch.pi * x).sin()).exp())
    model = Model(torch.linspace(0, 1, 50), "whitened", distribution)
    return model, Poisson(), x, y


def proportions(distribution):
    x = torch.linspace(-3, 3, 500)
    y = (9 * x.sin() + torch.randn(500)).sigmoid().clamp(0.001, 0.999)
    return Model(grid(30), "whitened", distribution), likelihoods.BetaLikelihood(), x, y


def duplicates(distribution):
    x, f = (each.repeat(5) for each in curve(40))
    return Model(x, "whitened", distribution), likelihoods.BernoulliLikelihood(), x, labels(f)


def trend(distribution):
    (x, f), model = curve(300), Model(grid(30), "whitened", distribution)
    model.mean_module = means.LinearMean(1).initialize(bias=50.0)
    return model, likelihoods.StudentTLikelihood(), x, 50 + 3 * x + noisy(f)


CASES = {
    "Poisson, N = 100": partial(counts, 100),
    "Poisson, N = 10,000": partial(counts, 10_000),
    "Beta in [0.001, 0.999]": proportions,
    "duplicated inputs": duplicates,
    "non-zero mean": trend,
    "three classes, N = 200": partial(class_blocks, 200),
    "three classes, N = 2,000": partial(class_blocks, 2000),
    "three classes, N = 20,000": partial(class_blocks, 20_000),
}
