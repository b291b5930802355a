"""What cannot be done is refused by name, and a failed step changes nothing."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer
from pyro.infer.autoguide import AutoNormal

from pyro_cvi import CVI, AutoNatural, CVIError
from tests.helpers import fit, make, normal_vector, observe
from tests.test_cvi import linear, logistic, state
from tests.zoo import data


def refused(call, builtin, match):
    with pytest.raises(CVIError, match=match) as caught:
        call()
    assert isinstance(caught.value, builtin)


@pytest.mark.parametrize(
    "loss",
    [
        infer.RenyiELBO(),
        infer.ReweightedWakeSleep(),
        infer.TraceTailAdaptive_ELBO(),
        infer.TraceTMC_ELBO(),
        infer.EnergyDistance(),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_other_objectives(loss):
    refused(lambda: CVI(linear, AutoNatural(linear), None, loss), ValueError, type(loss).__name__)


@pytest.mark.parametrize(
    "option, value",
    [
        ("step_size", 0),
        ("step_size", 1.5),
        ("step_size", "0.5"),
        ("expectation", "exact"),
        ("update", "newton"),
        ("num_samples", -1),
        ("max_steps", 2.5),
        ("tol", -1),
        ("optim", "adam"),
        ("covariance", "dense"),
    ],
)
def test_bad_options(option, value):
    refused(lambda: make(linear, **{option: value}), ValueError, option)


@pytest.mark.parametrize(
    "families, match",
    [
        ({"v": dist.Normal}, "'v'.*not a latent"),
        ({"w": dist.Gamma}, "'w'.*support"),
        ({"w": dist.Cauchy}, "Cauchy"),
    ],
)
def test_bad_families(families, match):
    refused(lambda: make(linear, families=families)[0].step(*data("real")), ValueError, match)


def test_a_guide_that_is_no_program():
    refused(lambda: CVI(linear, AutoNormal), ValueError, "guide must be a Pyro program")


def discrete():
    pyro.sample("z", dist.Poisson(3.0))


def entangled():
    z = pyro.sample("z", dist.Bernoulli(torch.full((400,), 0.5)).to_event(1))
    pyro.sample("y", dist.Normal(z.sum(), 1.0), obs=torch.tensor(3.0))


def moving_support():
    pyro.sample("z", dist.Uniform(0.0, pyro.sample("top", dist.LogNormal(0.0, 1.0))))


def moving_support_after_a_read():
    pyro.sample("z", dist.Uniform(0.0, pyro.sample("top", dist.LogNormal(0.0, 1.0)).item()))


def sometimes():
    if pyro.sample("gate", dist.Normal(0.0, 1.0)) > 0:
        pyro.sample("z", dist.Normal(0.0, 1.0))


def circular():
    pyro.sample("z", dist.ProjectedNormal(torch.ones(2)))


@pytest.mark.parametrize(
    "model", [discrete, entangled, moving_support, moving_support_after_a_read, sometimes, circular]
)
def test_unsupported_latents(model):
    refused(make(model)[0].fit, NotImplementedError, "'z'")


def test_masked_latent_elements_must_be_read_by_something():
    y, seen = torch.ones(3), torch.tensor([True, False, True])

    def partly_read():
        with pyro.plate("rows", 3), pyro.poutine.mask(mask=~seen):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z[0], 1.0), obs=y[0])

    def partly_flat():
        with pyro.plate("rows", 3):
            with pyro.poutine.mask(mask=seen):
                z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(z, 1.0), obs=y)

    refused(make(partly_read)[0].fit, NotImplementedError, "site 'z'.*Use one mask")
    torch.testing.assert_close(fit(partly_flat)[1].median()["z"], torch.tensor([0.5, 1, 0.5]))


def test_no_latents():
    refused(
        make(lambda: observe(dist.Normal(0.0, 1.0), torch.ones(2)))[0].fit, ValueError, "no latent"
    )


def test_a_repeated_name():
    refused(
        make(lambda: [normal_vector("w", 2), normal_vector("w", 2)])[0].fit, RuntimeError, "'w'"
    )


def test_an_accidental_broadcast():
    x, y = data("real")
    refused(lambda: make(linear)[0].fit(x, y[:, None]), ValueError, "'y'")


def test_reading_a_guide_too_early_or_by_the_wrong_name():
    cvi, guide = make(linear)
    refused(lambda: guide.marginal("w"), RuntimeError, "not seen the model")
    cvi.step(*data("real"))
    refused(lambda: guide.marginal("v"), KeyError, "'v'.*w")
    refused(lambda: cvi.explain(*data("real"))["v"], KeyError, "'v'.*w, y")


def test_a_failed_step_leaves_the_state_as_it_was():
    x, y = data("binary")
    cvi, guide = make(logistic)
    twin, twin_guide = make(logistic)
    twin.step(x, y), pyro.clear_param_store(), cvi.step(x, y)
    kept = state(guide)
    refused(lambda: cvi.step(x, y + 2), ValueError, "'y'")
    with pyro.validation_enabled(False):
        refused(lambda: cvi.step(x, y * math.nan), ValueError, "'y'.*not finite")
    assert torch.equal(state(guide), kept)
    assert cvi.step(x, y) == twin.step(x, y)
    assert torch.equal(state(guide), state(twin_guide))


def test_a_changed_shape():
    x, y = data("real")
    cvi, _ = make(linear)
    cvi.step(x, y)
    refused(lambda: cvi.step(x[:, :2], y), ValueError, r"'w'.*\(3,\).*\(2,\)")


def test_a_gradient_that_is_not_finite():
    def model():
        w = normal_vector("w", 2)
        pyro.factor("y", torch.where(w[0] > 100, (w[0] * w[1] - 100).sqrt(), 0.0))

    refused(make(model)[0].step, ValueError, "gradient for w")


def test_the_models_own_error_passes_through():
    def model():
        normal_vector("w", 2)
        raise RuntimeError("a dtype of my own")

    with pytest.raises(RuntimeError) as raised:
        fit(model)
    assert raised.value.args == ("a dtype of my own",)


def test_an_interrupted_fit_keeps_its_last_step():
    x, y = data("binary")

    def step_size(step):
        if step == 2:
            raise KeyboardInterrupt
        return 1.0

    cvi, guide = make(logistic, step_size=step_size)
    with pytest.raises(KeyboardInterrupt):
        cvi.fit(x, y)
    stepper, stepped = make(logistic, step_size=1.0)
    stepper.step(x, y), stepper.step(x, y)
    torch.testing.assert_close(state(guide), state(stepped))
