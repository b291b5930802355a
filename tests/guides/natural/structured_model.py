"""The model of two saved param stores. It must not change, and imports nothing of the tests."""

import pyro
import pyro.distributions as dist
import torch

FAMILIES = dict.fromkeys(["point_walk", "point_groups", "point_centre"], dist.Delta)


def vector(name, *shape):
    return pyro.sample(name, dist.Normal(torch.zeros(shape), 1.0).to_event(len(shape)))


def model():
    time = torch.arange(26.0)

    def observe(name, logits):
        labels = (torch.arange(len(logits)) / 3).sin() > 0
        pyro.sample(
            f"{name}_y", dist.Bernoulli(logits=logits).to_event(1), obs=labels.to(logits.dtype)
        )

    covariance = (-((time[:9, None] - time[:9]) ** 2) / 8).exp() + 0.01 * torch.eye(9)
    observe("gp", pyro.sample("gp", dist.MultivariateNormal(time[:9] / 9, covariance)))
    observe("steps", (0.3 * vector("steps", 26)).cumsum(0) + vector("start", 1))
    observe("pairs", vector("slopes", 33, 2).sum(-1) + vector("levels", 33))
    for prefix in ("", "point_"):
        walk = vector(f"{prefix}walk", 26)
        pyro.factor(f"{prefix}moves", -walk.diff().square().sum())
        observe(f"{prefix}walk", walk)
        observe(f"{prefix}groups", vector(f"{prefix}groups", 26) + vector(f"{prefix}centre", 1))
    noise = dist.Normal(torch.zeros(1), 1.0).to_event(1)
    hmm = dist.GaussianHMM(noise, torch.eye(1) / 2, noise, torch.eye(1), noise, duration=13)
    observe("hmm", pyro.sample("hmm", hmm)[:, 0])
