import contextlib
import math
from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch

from examples import gaussian_mixture
from pyro_cvi import CVI, AutoNatural
from pyro_cvi.posterior.refinement import budget
from tests.devices.cases import CASES, kinds, prepared
from tests.devices.modes import CarefulUser, Float64Makers, Synchronizations, hostile_defaults
from tests.guides.checkpoints.test_resuming import through_a_file
from tests.helpers import assert_close, fit, make, normal_vector, observe
from tests.zoo import ZOO, data

pytestmark = pytest.mark.filterwarnings("ignore:CVI did not converge")
DISTINCT = [
    "logistic",
    "wishart_regression",
    "gamma_shape_and_rate",
    "sampled",
    "chain",
    "sparse GP",
]


@pytest.mark.parametrize(
    "name, dtype",
    [(name, torch.float32) for name in CASES] + [(name, torch.float64) for name in DISTINCT],
)
def test_every_tensor_follows_the_device_and_type_of_the_data(name, dtype):
    run = prepared(name, dtype)
    with hostile_defaults(dtype):
        loss, tensors = run()
    assert math.isfinite(loss) and kinds(tensors) == {(dtype, "cpu")}


@pytest.mark.parametrize("name", ["non_centred_groups", "relu_mean", "hidden_markov"])
def test_refine_and_diagnose_follow_the_device_and_type_of_the_data(name):
    """These take nodes, chains, and a sum over discrete states."""
    model, _, target = ZOO[name]
    args = [x.float() if x.is_floating_point() else x for x in data(target)]
    with hostile_defaults(torch.float32), mock.patch.object(budget, "MOST_DRAWS", 2048):
        cvi = CVI(model, AutoNatural(model), tol=0.05)
        cvi.fit(*args)
        assert math.isfinite(cvi.diagnose(*args).log_evidence)
        posterior = cvi.refine(*args)
        results = posterior(*args), posterior.sample(2), posterior.median()
        tensors = [x for result in results for x in result.values()]
        tensors += [x for site in posterior.summary().values() for x in site]
    assert kinds(tensors) == {(torch.float32, "cpu")}


@pytest.mark.parametrize("name", DISTINCT)
def test_a_device_without_float64_needs_none(name, float32):
    run = prepared(name, torch.float32)
    with (
        mock.patch("pyro_cvi.utils.precision.has_float64", return_value=False),
        Float64Makers() as made,
    ):
        loss, _ = run()
    # These make small tables on the CPU, whatever the device.
    on_the_cpu = ("_rule", "_corrections", ":log_quantile", "_optimum", ":products", ":jump")
    on_the_cpu += (":_locs_and_weights", ":checked_levels")
    assert not {x for x in made.places if not x.endswith(on_the_cpu) and "rules.py" not in x}
    assert loss == pytest.approx(run()[0], abs=0.01)


@contextlib.contextmanager
def coarse_products():
    """On a CPU that has bfloat16, this is coarser than TF32."""
    torch.set_float32_matmul_precision("medium")
    try:
        yield
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", ["logistic", "gaussian_process", "sampled", "sparse GP"])
def test_autocast_and_tf32_change_nothing(name, float32):
    run = prepared(name, torch.float32)
    plain = run()[0]
    with coarse_products(), torch.autocast("cpu"):
        assert run()[0] == plain
        assert torch.is_autocast_enabled("cpu")


def test_to_moves_all_of_a_guide():
    model, _, target = ZOO["gamma_precision"]
    x, y = data(target)
    cvi, guide = make(model)
    loss = cvi.fit(x, y).loss
    guide.float()
    assert kinds([*guide(x, y).values(), *guide.median().values()]) == {(torch.float32, "cpu")}
    with CarefulUser("cpu", torch.float32):
        assert_close(cvi.step(x.float(), y.float()), loss, 1e-4)
    knowledge = guide.to("meta")._knowledge
    held = [*guide.parameters(), *knowledge.starts.values()]
    held += [*pyro.get_param_store()._params.values(), *knowledge.latents.values()]
    assert {each.device.type for each in held} == {"meta"}


def regression(rows, columns):
    def model(x, y):
        observe(dist.Bernoulli(logits=x @ normal_vector("w", columns)), y)

    return model, torch.randn(rows, columns) / columns, torch.randint(2, (rows,)).double()


def mixture(rows, columns):
    return gaussian_mixture.model, torch.randn(rows, columns), columns


def walk(rows, _):
    def model(y):
        observe(dist.Poisson(normal_vector("steps", rows, 0.1).cumsum(0).exp()), y)

    return model, torch.ones(rows)


@pytest.mark.parametrize("problem, most", [(regression, 14), (walk, 14), (mixture, 30)])
def test_a_step_waits_for_the_device_a_few_times_at_any_size(problem, most):
    for size in ((600, 3), (40_000, 12)):
        model, *args = problem(*size)
        cvi, _ = make(model, step_size=0.9)
        with pyro.validation_enabled(False):
            cvi.step(*args)
            with Synchronizations() as waits:
                cvi.step(*args)
        assert 0 < waits.counts.total() <= most, waits.counts


@pytest.mark.cuda
@pytest.mark.parametrize("name", CASES)
def test_a_gpu_runs_every_case(name, dtype):
    run = prepared(name, dtype, "cuda")
    with CarefulUser("cuda", dtype):
        loss, tensors = run()
    assert math.isfinite(loss) and kinds(tensors) == {(dtype, "cuda")}


@pytest.mark.cuda
@pytest.mark.parametrize("by", ["to", "map_location"])
def test_a_fit_goes_on_from_the_cpu_on_a_gpu(by):
    model, _, target = ZOO["non_centred"]
    x, y = data(target)
    optimum = fit(model, x, y)[0].loss
    cvi, guide = make(model)
    for _ in range(5):
        cvi.step(x, y)
    if by == "to":
        guide.to("cuda")
    else:
        state = through_a_file(cvi.state_dict(), map_location="cuda")
        pyro.clear_param_store()
        (cvi := CVI(model, AutoNatural(model))).load_state_dict(state)
    with CarefulUser("cuda", torch.float64):
        assert_close(cvi.fit(x.cuda(), y.cuda()).loss, optimum, 1e-4)
