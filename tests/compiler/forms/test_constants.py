"""A constant that is picked from among latents means the same as one that is written down."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import fit, normal_vector, observe

SPELLINGS = {
    "picked, then raised": lambda x: torch.cat([x, torch.ones(1)])[1].exp(),
    "raised, then picked": lambda x: torch.cat([x, torch.ones(1)]).exp()[1],
    "weighted by zero": lambda x: (0 * x + 1).exp()[0],
}


def scaled_product(constant):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    observe(dist.Normal((1 + scale * z) * constant, 1.0), torch.tensor([1.0, 2.0, 3.0]))


def less_a_probability(constant):
    p = pyro.sample("p", dist.Beta(2.0, 3.0))
    pyro.factor("y", 3 * (constant - p).log())


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("use", [scaled_product, less_a_probability])
def test_the_loss_is_that_of_the_plain_constant(use, spelling):
    def loss(constant):
        result, _, _ = fit(lambda: use(constant(normal_vector("x", 1))))
        return result.losses[-1]

    expected = loss(lambda x: torch.tensor(1.0).exp())
    assert loss(SPELLINGS[spelling]) == pytest.approx(expected, abs=0.02)
