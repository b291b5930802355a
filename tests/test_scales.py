"""Scales of any type, weights for each row, and a subsample of all the rows."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyro_cvi.errors import UnsupportedError
from tests.guides.custom.helpers import stepped
from tests.helpers import assert_close, fit, make, observe, pyro_loss

SCALES = {
    "tensor": torch.tensor,
    "float32": np.float32,
    "integer": np.int64,
    "for each row": lambda scale: torch.full((20,), scale),
}


@pytest.mark.parametrize("kind", SCALES)
def test_batches_are_averaged_whatever_the_type_of_their_scale(kind):
    y = torch.randn(400) + 1

    def fitted(scale):
        def model(batch):
            mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
            with poutine.scale(scale=scale):
                observe(dist.Normal(mean, 1.0), batch)

        cvi, guide = make(model)
        for batch in 3 * y.split(20):
            cvi.step(batch)
        return guide.median()["mean"]

    found = fitted(SCALES[kind](20.0))
    assert_close(found, fitted(20.0))
    assert_close(found, y.mean(), atol=0.06)


WEIGHTS = [5.0, 0.2, np.float32(3), torch.tensor(5.0), torch.tensor([5.0, 0.1, 1.0, 2.0])]


@pytest.mark.parametrize("weight", WEIGHTS, ids=repr)
def test_a_weight_leaves_the_responsibilities_alone(weight):
    y = torch.tensor([-1.0, -0.3, 0.2, 1.5])

    def model():
        with pyro.plate("rows", 4), poutine.scale(scale=weight):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(2 * z - 1, 1.0), obs=y)

    cvi, guide = make(model)
    loss = cvi.fit().loss
    assert_close(guide.marginal("z").probs, (2 * y).sigmoid(), atol=1e-6)
    evidence = dist.Normal(torch.tensor([[-1.0], [1.0]]), 1.0).log_prob(y).exp().mean(0).log()
    assert_close(loss, -(evidence * torch.as_tensor(weight)).sum(), atol=1e-5)
    assert_close(pyro_loss(model, guide, particles=2)[0], loss, atol=1e-5)


def test_weights_on_whole_markov_chains():
    y, moves = torch.randn(3, 2), torch.tensor([[0.9, 0.1], [0.2, 0.8]])

    def loss(weights, chains):
        def model():
            z = torch.zeros(len(weights), dtype=torch.long)
            with pyro.plate("chains", len(weights)), poutine.scale(scale=weights):
                for t in range(3):
                    z = pyro.sample(f"z{t}", dist.Categorical(moves[z]))
                    pyro.sample(f"y{t}", dist.Normal(z * 1.0, 1.0), obs=y[t, chains])

        return fit(model)[0].loss

    alone = [loss(torch.ones(1), [chain]) for chain in range(2)]
    assert_close(loss(torch.tensor([0.5, 3.0]), [0, 1]), 0.5 * alone[0] + 3 * alone[1], atol=1e-6)


def rows_under_a_scale(has_global):
    def model():
        spread = pyro.sample("s", dist.LogNormal(0.0, 2.0)) if has_global else 1.0
        with poutine.scale(scale=10.0), pyro.plate("rows", 20):
            z = pyro.sample("z", dist.Normal(0.0, spread))
            pyro.sample("y", dist.Normal(z, 1.0), obs=torch.ones(20))

    return model


def test_a_continuous_latent_for_each_row_of_a_scaled_batch_is_refused():
    with pytest.raises(UnsupportedError, match="'z' is under poutine.scale.*subsample="):
        make(rows_under_a_scale(True))[0].step()
    with pytest.warns(UserWarning, match="'z' is under poutine.scale"):
        make(rows_under_a_scale(False))[0].step()


@pytest.mark.parametrize(
    "first", [[5, 3, 1, 0, 2, 4], [0, 1, 2, 3, 4, 5]], ids=["shuffled", "in order"]
)
@pytest.mark.parametrize("has_mean", [False, True])
def test_a_subsample_of_all_the_rows(first, has_mean):
    y = torch.arange(6.0) * 3

    def model(rows):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0)) if has_mean else 0.0
        with pyro.plate("rows", 6, subsample=rows):
            z = pyro.sample("z", dist.Normal(mean, 10.0))
            pyro.sample("y", dist.Normal(z, 0.1), obs=y[rows])

    cvi, guide = make(model)
    stepped(cvi, 5, torch.tensor(first))
    rows = torch.tensor([2, 0, 5, 4, 1, 3])
    assert_close(guide(rows)["z"], y[rows], atol=0.5)
    expected, error = pyro_loss(model, guide, rows, particles=30)
    assert_close(cvi.evaluate_loss(rows), expected, atol=5 * error + 0.01)
    cvi.step(rows)
    assert_close(guide.median()["z"], y, atol=0.01)
