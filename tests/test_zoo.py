import pytest
import torch

from tests.helpers import fit, pyro_loss
from tests.zoo import ZOO, data


@pytest.mark.parametrize("name", ZOO)
def test_loss_is_pyros_elbo_of_the_fitted_guide(name, dtype):
    model, kind, target = ZOO[name]
    x, y = data(target)
    result, guide, report = fit(model, x, y)
    assert report["y"].kind == kind
    assert bool(report["y"].reason) == (kind != "conjugate")
    assert result.steps <= 100
    # Rare large losses make the standard error of a small sample too small.
    particles = 1500 if name == "non_centred" else 200
    mean, error = pyro_loss(model, guide, x, y, particles=particles)
    own_error = 0.05 if kind == "sampled" else 1e-4
    assert abs(result.loss - mean) < 4.5 * error + own_error
    assert {value.dtype for value in guide(x, y).values()} - {torch.long} == {dtype}


@pytest.mark.parametrize(
    "name",
    [
        "student_with_scale",
        "opaque_mean_gamma_precision",
        "wishart_in_a_student",
        "softmax",
        "correlation",
        "student_mixture",
    ],
)
def test_draws_and_cubature_find_one_optimum(name):
    model, _, target = ZOO[name]
    x, y = data(target)
    result, _, _ = fit(model, x, y)
    sampled, _, report = fit(model, x, y, expectation="sampled")
    assert report["y"].kind == "sampled"
    assert abs(result.loss - sampled.loss) < 0.15
