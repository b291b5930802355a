"""In float32 and with every default. A benchmark runs the larger ones in full."""

import copy

import gpytorch
import pytest
import torch
from gpytorch.utils.warnings import NumericalWarning
from linear_operator.utils.errors import NotPSDError

from tests.gp.hard import CASES
from tests.gp.models import (
    Logistic,
    Model,
    curve,
    independent,
    labels,
    loader,
    setup,
    their_loss,
    train,
)
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:The kernel at the inducing points")


@pytest.mark.filterwarnings("ignore:CVI did not converge in 30 steps")
@pytest.mark.parametrize("name", [name for name in CASES if "classes" not in name])
def test_fit_finds_what_float64_cannot_improve_much(name, float32):
    model, likelihood, x, y = CASES[name]("cholesky")
    cvi, mll = setup(model, likelihood, len(x))
    result = cvi.fit(x, y)
    assert result.converged
    assert_close(result.loss, their_loss(mll, x, y).item(), 2e-3)
    strategy = model.variational_strategy
    strategy.jitter_val = strategy.jitter_val  # so that it stays as it is in float64
    best = setup(model.double(), likelihood.double(), len(x), max_steps=30)[0].fit(
        x.double(), y.double()
    )
    assert result.loss - best.loss < 2e-3 + 3 / len(x)


@pytest.mark.parametrize("rows", ["200", "2,000", "20,000"])
def test_classes_in_blocks_with_the_users_optimizer(rows, float32):
    model, likelihood, x, y = CASES[f"three classes, N = {rows}"]("natural")
    batches = loader(x, y, min(500, len(x)))
    train(
        gpytorch.mlls.VariationalELBO(likelihood, model, len(x)), batches, 0.1, 40 // len(batches)
    )
    assert (model.eval()(x[::10]).mean.argmax(-1) == y[::10]).float().mean() > 0.97


def test_fit_stops_on_separable_classes(float32):
    x = torch.linspace(-3, 3, 60)
    model = Model(torch.linspace(-3, 3, 6), batch=[2], wrap=independent(2), moves=False)
    likelihood = gpytorch.likelihoods.SoftmaxLikelihood(2, 2, False)
    result = setup(model, likelihood, 60, max_steps=80)[0].fit(x, y := (x > 0).long())
    assert result.converged and model(x).mean.argmax(-1).equal(y)


def test_a_jitter_that_float32_outgrows_is_raised_aloud(float32):
    x, f = curve()
    y, model = labels(f), Model(torch.linspace(-3, 3, 60))
    model.covar_module.outputscale = 1000.0
    cvi, mll = setup(model, Logistic(), 80, frozen=True)
    with pytest.raises(NotPSDError), pytest.warns(NumericalWarning):
        copy.deepcopy(model)(x)
    with pytest.warns(NumericalWarning, match="jitter_val is now"):
        result = cvi.fit(x, y)
    assert 1e-4 < model.variational_strategy.jitter_val < 0.1
    assert_close(result.loss, their_loss(mll, x, y).item(), 0.02)
