import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from torch.utils.data import DataLoader, TensorDataset

from pyro_cvi import CVI, AutoNatural
from tests.helpers import assert_close, fit, make, normal_vector, observe, pyro_loss
from tests.test_published import load, logistic


def local_means(y, batch):
    with pyro.plate("rows", len(y), subsample=batch):
        z = pyro.sample("z", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(z, 0.1), obs=y[batch])


def test_only_the_rows_of_the_batch_change_and_each_finds_its_datum(dtype):
    y = torch.randn(100)
    cvi, guide = make(local_means)
    guide(y, torch.arange(10))
    for batch in torch.randperm(100).split(10):
        before = guide.marginal("z")
        cvi.step(y, batch)
        after = guide.marginal("z")
        changed = (after.mean != before.mean) | (after.stddev != before.stddev)
        assert changed.nonzero().flatten().tolist() == sorted(batch.tolist())
    assert_close(after.mean, y * 100 / 100.01, atol=1e-6)
    assert_close(after.variance, torch.full((100,), 1 / 100.01), atol=1e-6)


@pytest.mark.parametrize("with_plates", [False, True])
def test_the_guide_samples_the_rows_that_the_model_asks_for(with_plates):
    y, batch = torch.randn(30), torch.tensor([7, 3, 20])
    plates = (lambda y, batch: pyro.plate("rows", len(y), subsample=batch)) if with_plates else None
    guide = AutoNatural(local_means, create_plates=plates)
    cvi = CVI(local_means, guide)
    for rows in torch.arange(30).split(8):
        cvi.step(y, rows)
    assert_close(guide(y, batch)["z"], y[batch], atol=0.5)
    assert_close(
        pyro_loss(local_means, guide, y, batch, particles=3)[0], cvi.evaluate_loss(y, batch)
    )
    draws = Predictive(local_means, guide=guide, num_samples=50)(y, torch.arange(30))["z"]
    assert_close(draws.mean(0), y, atol=0.1)


def hierarchy(y, size):
    centre = pyro.sample("centre", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", len(y), subsample_size=size) as rows:
        pyro.sample(
            "y", dist.Normal(pyro.sample("z", dist.Normal(centre, 1.0)), 0.5), obs=y[rows, 0]
        )


def mixture(y, size):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    centre = pyro.sample("centre", dist.Normal(torch.tensor([-2.0, 2.0]), 1.0).to_event(1))
    with pyro.plate("rows", len(y), subsample_size=size) as rows:
        z = pyro.sample("z", dist.Categorical(weights))
        pyro.sample("y", dist.Normal(centre[z], 0.7), obs=y[rows, 0])


def regressions(y, size):
    centre = pyro.sample("centre", dist.Gamma(2.0, 1.0))
    design = torch.stack([torch.ones(4), torch.arange(4.0)])
    with pyro.plate("rows", len(y), subsample_size=size) as rows:
        z, level = normal_vector("z", 2), pyro.sample("level", dist.Normal(0.0, 1.0))
        mean = z @ design + level[:, None] * torch.tensor([1.0, 0, 0, 1])
        pyro.sample("y", dist.Normal(mean, centre.rsqrt()).to_event(1), obs=y[rows])


def admixture(y, size):
    centre = pyro.sample("centre", dist.Dirichlet(1 + 9 * torch.eye(2)).to_event(1))
    with pyro.plate("rows", len(y), subsample_size=size, dim=-2) as rows:
        theta = pyro.sample("theta", dist.Dirichlet(torch.ones(2)))
        with pyro.plate("words", 4, dim=-1):
            z = pyro.sample("z", dist.Categorical(theta))
            pyro.sample("y", dist.Categorical(centre[z]), obs=(y[rows] > 0).long())


def sequences(y, size):
    centre = pyro.sample("centre", dist.Normal(torch.tensor([-2.0, 2.0]), 1.0).to_event(1))
    with pyro.plate("rows", len(y), subsample_size=size) as rows:
        z = 0
        for t in range(3):
            z = pyro.sample(
                "z" if t == 1 else f"z_{t}", dist.Categorical((1 + 3 * torch.eye(2))[z])
            )
            pyro.sample(f"y_{t}", dist.Normal(centre[z], 1.0), obs=y[rows, t])


def counts(y, size):
    centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
    with pyro.plate("rows", len(y), subsample_size=size) as rows:
        z = pyro.sample("z", dist.LogNormal(centre, 1.0))
        pyro.sample("y", dist.Poisson(z), obs=(3 * y[rows, 0]).abs().round())


@pytest.mark.parametrize("model", [hierarchy, mixture, regressions, admixture, sequences, counts])
def test_fit_on_batches_agrees_with_the_fit_on_all_rows(model):
    y = 2 * torch.randn(60, 1).sign() + 0.7 * torch.randn(60, 4)
    full, expected, _ = fit(model, y, None)
    result, guide, _ = fit(model, y, 25)
    assert_close(result.loss, full.loss, atol=0.4)
    assert result.loss > full.loss - 1e-2
    for name in ("centre", "z"):
        truth, actual = expected.summary()[name], guide.summary()[name]
        assert ((actual.mean - truth.mean).abs() < 0.35 * truth.sd + 0.02).all()
    whole = CVI(model, guide).evaluate_loss(y, None)
    if model is not hierarchy and model is not counts:  # which all rows at once would make joint
        assert_close(whole, result.loss, atol=0.02)
    mean, error = pyro_loss(model, guide, y, 25, particles=150)
    assert abs(mean - result.loss) < 4.5 * error


@pytest.mark.parametrize("source", ["plate", "numpy", "torch"])
def test_a_model_that_subsamples_is_not_fitted_to_one_batch(source):
    y = torch.randn(40) + 2
    choose = {
        "numpy": lambda: torch.as_tensor(np.random.permutation(40)[:30]),
        "torch": lambda: torch.randperm(40)[:30],
    }

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate(
            "rows", 40, subsample_size=30, subsample=choose.get(source, lambda: None)()
        ) as rows:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])

    _, guide, _ = fit(model)
    assert_close(guide.marginal("mean").mean, y.sum() / 41, atol=0.3 / 41**0.5)
    assert_close(guide.marginal("mean").variance, 1 / 41, rtol=1e-3)


def test_a_data_loader_with_a_short_last_batch_and_assignments_per_row():
    y = torch.cat([torch.randn(150) - 3, torch.randn(60) + 3])

    def model(batch):
        weights, centre = (
            pyro.sample("weights", dist.Dirichlet(torch.ones(2))),
            normal_vector("centre", 2, 5.0),
        )
        with pyro.plate("rows", len(batch)), poutine.scale(scale=len(y) / len(batch)):
            pyro.sample(
                "y",
                dist.Normal(centre[pyro.sample("z", dist.Categorical(weights))], 1.0),
                obs=batch,
            )

    full, _, _ = fit(model, y)
    cvi, _ = make(model)
    for _ in range(20):
        for (batch,) in DataLoader(TensorDataset(y), batch_size=64, shuffle=True):
            cvi.step(batch)
    assert_close(cvi.evaluate_loss(y), full.loss, atol=0.5)


def test_a7a_from_a_data_loader(data_dir, float32):
    x, y = load(data_dir, "a7a")

    def model(x_batch, y_batch):
        w = normal_vector("w", 124, 5**-0.5)
        with poutine.scale(scale=len(x) / len(x_batch)):
            observe(dist.Bernoulli(logits=x_batch @ w), y_batch)

    cvi, guide = make(model)
    for _ in range(8):
        for batch in torch.randperm(len(x)).split(256):
            cvi.step(x[batch], y[batch])
    assert CVI(logistic, guide).evaluate_loss(x, y, 5.0) < 5418.64 + 2


def test_a7a_in_a_subsampled_plate(data_dir, float32):
    x, y = load(data_dir, "a7a")

    def model():
        w = normal_vector("w", 124, 5**-0.5)
        with pyro.plate("rows", len(x), subsample_size=256) as rows:
            pyro.sample("y", dist.Bernoulli(logits=x[rows] @ w), obs=y[rows])

    result, guide, _ = fit(model)
    assert result.loss < 5418.64 + 2
    assert_close(CVI(logistic, guide).evaluate_loss(x, y, 5.0), result.loss, atol=0.01)
