"""Bad data, failures on the way, extreme scales and shared state."""

import copy
import math
import re
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch.distributions import constraints

from pyro_cvi import CVI, AutoNatural, CVIError
from tests.helpers import (
    assert_close,
    best_gaussian,
    fit,
    gaussian_posterior,
    make,
    normal_vector,
    observe,
    regression_data,
)
from tests.zoo import ZOO, data

GUIDES = pytest.mark.parametrize("kind", [AutoNatural, AutoNormal])


def linear(x, y):
    mean = x @ normal_vector("w", x.shape[1])
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(mean, 0.5), obs=y)


def with_one(tensor, value):
    return tensor.index_fill(0, torch.tensor(1), value)


BAD = {
    "NaN in x": (lambda x, y: (with_one(x, math.nan), y), "'y'.*NaN"),
    "infinity in x": (lambda x, y: (with_one(x, math.inf), y), "'y'.*infinity"),
    "NaN in y": (lambda x, y: (x, with_one(y, math.nan)), "'y'.*support"),
    "infinity in y": (lambda x, y: (x, with_one(y, math.inf)), "'y'.*infinity"),
    "a row short": (lambda x, y: (x, y[:-1]), "'y'.*shape"),
    "integer x": (lambda x, y: (x.long(), y), "'y'.*type"),
    "boolean y": (lambda x, y: (x, y > 0), "'y'.*type"),
    "NumPy x": (lambda x, y: (x.numpy(), y), "'y'.*tensor"),
    "NumPy y": (lambda x, y: (x, y.numpy()), "'y'.*tensor"),
    "no rows": (lambda x, y: (x[:0], y[:0]), "'rows' has no rows"),
}


@GUIDES
@pytest.mark.parametrize("validates", [True, False])
@pytest.mark.parametrize("name", BAD)
def test_bad_data_is_named_and_changes_nothing(name, validates, kind):
    spoil, message = BAD[name]
    x, y = regression_data()
    cvi = CVI(linear, kind(linear))
    cvi.step(x, y)
    loss = cvi.evaluate_loss(x, y)
    with pyro.validation_enabled(validates), pytest.raises(CVIError) as raised:
        cvi.step(*spoil(x, y))
    assert re.search(message, str(raised.value), re.DOTALL | re.IGNORECASE)
    assert cvi.evaluate_loss(x, y) == loss


def test_such_an_error_keeps_the_type_that_svi_raises():
    x, y = regression_data()
    with pytest.raises(RuntimeError, match=r"Site 'y' \(test_faults.py, line \d+\)"):
        fit(linear, x.long(), y)


ODD = {
    "integer y": lambda x, y: (x, y.long()),
    "one row": lambda x, y: (x[:1], y[:1]),
    "constant columns": lambda x, y: (x * 0 + torch.arange(3), y),
    "a duplicated column": lambda x, y: (x[:, [0, 0, 1]], y),
    "no columns": lambda x, y: (x[:, :0], y),
}


@GUIDES
@pytest.mark.parametrize("name", ODD)
def test_odd_data_gives_the_closed_form(name, kind):
    x, y = ODD[name](*regression_data())
    size, guide = x.shape[1], kind(linear)
    assert CVI(linear, guide).fit(x, y).converged
    mean = gaussian_posterior(x, y.double(), torch.zeros(size), torch.eye(size), 0.5)[0]
    assert_close(guide.median()["w"], mean, 1e-4)


def test_no_rows_outside_a_plate_leave_the_prior():
    def model(x):
        pyro.sample("y", dist.Bernoulli(logits=x @ normal_vector("w", 2)).to_event(1), obs=x[:, 0])

    result, guide, _ = fit(model, torch.zeros(0, 2))
    assert_close(result.loss, 0.0)
    assert_close(guide.marginal("w").stddev, torch.ones(2))


def nan_gradient(w):
    return torch.where(w[0] > 100, (w[0] * w[1] - 100).sqrt(), 0.0)


def raising(error):
    def fault(w):
        raise error

    return fault


@GUIDES
@pytest.mark.parametrize(
    "fault, error",
    [
        (nan_gradient, CVIError),
        (raising(OSError), OSError),
        (raising(KeyboardInterrupt), KeyboardInterrupt),
    ],
)
def test_a_fit_goes_on_after_a_fault(fault, error, kind):
    (x, y), steps, faults = data("binary"), [], [fault]

    def model():
        w = normal_vector("w", 3, pyro.param("sd", torch.tensor(1.0), constraints.positive))
        with pyro.plate("rows", 30, subsample_size=15) as rows:
            pyro.sample("y", dist.Bernoulli(logits=x[rows] @ w), obs=y[rows])
        pyro.factor("extra", faults[0](w) if faults and len(steps) >= 3 else 0.0)

    def started(most):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        steps.clear()
        return CVI(model, kind(model), step_size=lambda t: steps.append(t) or 0.3, max_steps=most)

    def state():
        return [own.detach().clone() for _, own in pyro.get_param_store().named_parameters()]

    cvi = started(5)
    with pytest.raises(error) as raised:
        cvi.fit()
    good = int(re.search("kept the q of step ([23])", raised.value.__notes__[0])[1])
    kept = state()
    faults.clear()
    with pytest.warns(UserWarning, match="in 5 steps"):
        assert math.isfinite(cvi.fit().loss)
    stepper = started(None)
    for _ in range(good):
        stepper.step()
    torch.testing.assert_close(kept, state())


@pytest.mark.parametrize("seed", range(20))
def test_scales_over_six_orders_of_magnitude(seed, float32):
    pyro.set_rng_seed(seed)
    y = torch.logspace(-3, 3, 5) * torch.randn(200, 5)

    def model():
        with pyro.plate("scales", 5):
            sd = pyro.sample("sd", dist.HalfCauchy(1.0))
            with pyro.plate("rows", 200):
                pyro.sample("y", dist.Normal(0.0, sd), obs=y)

    assert_close(fit(model)[1].median()["sd"], y.square().mean(0).sqrt(), 0.0, 0.01)


@pytest.mark.parametrize("expectation", ["auto", "sampled"])
@pytest.mark.parametrize("constant", [0.0, 1e6])
def test_the_level_of_the_loss_does_not_matter(constant, expectation, dtype):
    def model():
        normal_vector("w", 2, 3.0)
        pyro.sample("u", dist.Laplace(1.0, 2.0))
        pyro.factor("level", torch.tensor(constant))

    result, guide, _ = fit(model, expectation=expectation)
    # The best Gaussian for a Laplace has the sd b √(π / 2), and the loss 1 / 2 + log(2 / π).
    assert_close(result.loss + constant, 0.5 + math.log(2 / math.pi), 0.02)
    assert_close(guide.marginal("w").stddev, [3.0, 3.0], 1e-4)
    assert_close(guide.marginal("u").stddev, math.sqrt(2 * math.pi), 0.0, 0.05)


def test_a_large_constant_inside_a_sampled_term(float32):
    def density(w):
        return -(w[..., 0] - w[..., 1]).abs() - w.square().sum(-1) / 2

    def model():
        w = pyro.sample("w", dist.Normal(torch.zeros(2), 1.0).mask(False).to_event(1))
        pyro.factor("all", density(w) + 1e6)

    marginal = fit(model, expectation="sampled")[1].marginal("w")
    torch.set_default_dtype(torch.float64)
    assert_close(marginal.covariance_matrix, best_gaussian(density, 2, nodes=200)[1], 0.06)


IMPROPER = {
    "separable": lambda w: observe(dist.Bernoulli(logits=w), torch.ones(5)),
    "unread": lambda w: None,
    "linear": lambda w: pyro.factor("y", w),
    "convex": lambda w: pyro.factor("y", w * w),
    "heavy": lambda w: pyro.factor("y", -(w * w).log1p() / 4),
}


@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_posterior_does_not_converge(name, float32):
    def model():
        IMPROPER[name](pyro.sample("w", dist.Normal(0.0, 1.0).mask(False)))

    with pytest.warns(UserWarning, match="improper"):
        assert not make(model)[0].fit().converged


@pytest.mark.parametrize("clears", [False, True])
def test_models_with_the_same_names_share_nothing(clears):
    def centred_on(centre):
        return lambda: pyro.sample("w", dist.Laplace(centre, 1.0))

    fits = []
    for model in (centred_on(5.0), centred_on(-5.0)):
        if clears:
            pyro.clear_param_store()
        fits.append(CVI(model, AutoNatural(model)))
        fits[-1].fit()
    assert_close([cvi.guide.median()["w"] for cvi in fits], [5.0, -5.0], 1e-2)
    assert_close(fits[0].step(), fits[1].step(), 1e-4)


def test_clearing_the_store_restarts_what_it_restarts_under_svi():
    model, (x, y) = ZOO["logistic"][0], data("binary")

    def by_hand(x, y):
        for name, shape in (("w", (3,)), ("b", ())):
            sd = pyro.param(f"{name}_sd", torch.ones(shape), constraints.positive)
            own = dist.Normal(pyro.param(f"{name}_loc", torch.zeros(shape)), sd)
            pyro.sample(name, own.to_event(len(shape)))

    cvi, runs = CVI(model, by_hand, step_size=lambda t: 1 / (1 + t)), []
    for _ in range(2):
        pyro.clear_param_store()
        runs.append([cvi.step(x, y) for _ in range(3)])
    assert runs[0] == runs[1]
    # An autoguide is a module, which keeps its own parameters under either.
    for infer, guide in ((SVI, AutoNormal(model)), (CVI, AutoNatural(model))):
        infer(model, guide, pyro.optim.Adam({}), Trace_ELBO()).step(x, y)
        before = copy.deepcopy(guide.median())
        pyro.clear_param_store()
        guide(x, y)
        torch.testing.assert_close(guide.median(), before)


@pytest.mark.parametrize("name", ["reads_item", "wishart_mixture", "factorization"])
def test_the_same_seed_gives_the_same_result(name):
    model, _, target = ZOO[name]
    args, results = data(target), []
    for _ in range(2):
        pyro.set_rng_seed(3)
        results.append(fit(model, *args)[0])
    assert results[0] == results[1]


def test_a_fresh_process_under_a_memory_cap():
    """It changes no setting, resumes another's checkpoint, and refuses what cannot fit."""
    command = [sys.executable, "-m", "tests.fresh_process"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(r"for w has 20,000 coordinates.*at least 19\.2 GB", done.stdout)


@GUIDES
def test_a_callback_may_use_the_cvi_and_a_copy_of_it_goes_on(kind):
    (x, y), seen = regression_data(), []
    cvi = CVI(linear, kind(linear), step_size=lambda _: seen.append(cvi.evaluate_loss(x, y)) or 0.5)
    assert_close([cvi.step(x, y) for _ in range(3)], seen)
    other = CVI(linear, kind(linear))
    loss = other.fit(x, y).loss
    assert_close(copy.copy(other).step(x, y), loss, 1e-4)
