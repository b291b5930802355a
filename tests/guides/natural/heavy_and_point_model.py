"""Has each kind of block that version 0.3.0 added: Student-t ones, and points on EM's step."""

import pyro
import pyro.distributions as dist
import torch

POINTS = dict.fromkeys(["share", "shares", "matrix"], dist.Delta)
FAMILIES = dict.fromkeys(["tied", "alone"], dist.StudentT) | POINTS


def points():
    pyro.sample("share", dist.Beta(2.0, 4.0))
    pyro.sample("shares", dist.Dirichlet(torch.arange(2.0, 5)))
    pyro.sample("matrix", dist.Wishart(torch.tensor(5.0), torch.eye(2) + 1))


def model():
    root = torch.tensor([[2.0, 0.0], [1.0, 0.5]])
    pyro.sample("tied", dist.MultivariateStudentT(4.0, torch.tensor([5.0, -1.0]), root))
    pyro.sample("alone", dist.StudentT(3.0, 2.0, 0.5))
    points()


def regrouped():
    """Version 0.2.0 gave each of these sites but the first another kind of factor."""
    logs = pyro.sample("logs", dist.Normal(torch.ones(3), 0.3).to_event(1))
    frequencies = pyro.sample("frequencies", dist.Dirichlet(logs.exp()))
    pyro.sample("counts", dist.Multinomial(60, frequencies), obs=torch.tensor([10.0, 20, 30]))
    points()
