"""The closed-form ELBO of random programs with a discrete latent, against brute force."""

import itertools
import random

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn import functional

from tests.helpers import assert_close, log_joint, make

STATES, ROWS = 3, 3


def random_selection(rng):
    """A function from z (ROWS,) and a table (STATES, 2) to a tensor with a first axis of rows."""
    wide, rows = torch.randn(2, STATES, ROWS), torch.arange(ROWS)
    select = rng.choice(
        [
            lambda z, t: t[z],
            lambda z, t: t.T[:, z].T,
            lambda z, t: t[z.flip(0), 1:],
            lambda z, t: t[z[:, None], torch.tensor([1, 0])],
            lambda z, t: t.T.index_select(1, z).T,
            lambda z, t: t.gather(0, z[:, None].expand(ROWS, 2)),
            lambda z, t: (wide + t.T[..., None])[:, z, rows].T,
            lambda z, t: functional.one_hot(z, STATES).double() @ t,
            lambda z, t: functional.embedding(z, t),
            lambda z, t: torch.where((z > 0)[:, None], t[0], t[z]),
            lambda z, t: t[2 - z] * z[:, None],
            lambda z, t: t[z] - t[z.roll(1)],
            lambda z, t: torch.stack([t[z, 0], z.double()], -1),
            lambda z, t: t[z[0]].expand(ROWS, 2),
            lambda z, t: t[z] * wide[0].softmax(0).T[rows, z, None],
            lambda z, t: t[z] + wide[0][z].log_softmax(-1)[:, :2],
        ]
    )
    follow = rng.choice(
        [
            lambda x: x,
            lambda x: x.sum(-1, True),
            lambda x: x.T.reshape(-1, ROWS).T,
            lambda x: x @ torch.ones(x.shape[-1], 2).tril(),
            lambda x: torch.einsum("nd,n->nd", x, wide[0, 0]),
            lambda x: x.cumsum(1),
            lambda x: x.cumsum(-1),
            lambda x: x[[0, 0, 2]],
        ]
    )
    return lambda z, table: follow(select(z, table))


@pytest.mark.parametrize("seed", range(40))
def test_the_loss_is_the_sum_over_all_assignments(seed):
    mean_of, logits = random_selection(random.Random(seed)), torch.randn(ROWS, STATES)

    def model():
        table = pyro.sample("table", dist.Normal(torch.zeros(STATES, 2), 1.0).to_event(2))
        z = pyro.sample("z", dist.Categorical(logits=logits).to_event(1))
        mean = mean_of(z, table)
        pyro.sample(
            "y", dist.Normal(mean, 1 + z[:, None].double()).to_event(2), obs=torch.ones(mean.shape)
        )

    cvi, guide = make(model, covariance="diagonal")
    cvi.step()
    if cvi.explain()["y"].kind == "sampled":  # two slots that sometimes name one element
        assert "mixes" in cvi.explain()["y"].reason or "not affine" in cvi.explain()["y"].reason
        return
    q_table, q_z = guide.marginal("table"), guide.marginal("z")
    # The log joint is quadratic in the table, so these points give its expectation exactly.
    offsets = (6**0.5 * q_table.stddev.reshape(-1)).diag().reshape(6, STATES, 2)
    points, expected = q_table.mean + torch.cat([offsets, -offsets]), 0.0
    for z in map(torch.tensor, itertools.product(range(STATES), repeat=ROWS)):
        expected += (
            q_z.log_prob(z).exp() * sum(log_joint(model, {"table": x, "z": z}) for x in points) / 12
        )
    assert_close(cvi.evaluate_loss(), -(expected + q_table.entropy() + q_z.entropy()))
