import io
from pathlib import Path

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoNormal

from pyro_cvi import CVI, AutoNatural, CVIError
from tests.gp import models
from tests.guides.checkpoints.programs import LABELS, PROGRAMS, REAL, X, kernel, started
from tests.helpers import assert_close, normal_vector, observe


def through_a_file(state, **options):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True, **options)


def steps(cvi, args, count=4):
    return [cvi.step(*args) for _ in range(count)]


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_resumed_run_has_the_iterates_of_an_unbroken_one(name):
    cvi, args = started(name)
    steps(cvi, args, 5)
    state, numbers = cvi.state_dict(), torch.get_rng_state()
    unbroken = steps(cvi, args)
    resumed, _ = started(name, seed=1)
    resumed.load_state_dict(through_a_file(state))
    for each in (resumed, resumed):  # a new one, and then one that has gone on
        torch.set_rng_state(numbers)
        assert_close(steps(each, args), unbroken, 1e-9)
        each.load_state_dict(state)


def test_parameters_that_are_local_to_their_modules():
    with pyro.settings.context(module_local_params=True):
        cvi, args = started("a module")
        cvi.optim = None
        steps(cvi, args, 2)
        state, loss = through_a_file(cvi.state_dict()), cvi.evaluate_loss(*args)
        resumed, _ = started("a module", seed=1)
        resumed.load_state_dict(state)
        assert_close(resumed.evaluate_loss(*args), loss)


@pytest.mark.parametrize("is_frugal", [False, True])
def test_format_1_opens_whole(is_frugal, monkeypatch):
    """The file has each program's checkpoint after five steps, and the next four losses."""
    if not is_frugal:
        monkeypatch.setattr(CVI, "_stands_in_for_svi", False)
    saved = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)
    for name, (state, losses) in saved.items():
        cvi, args = started(name, seed=1)
        cvi.load_state_dict(state)
        again = cvi.state_dict()
        for key in ("guide", "model") if state["is_natural"] else ():
            torch.testing.assert_close(again[key], state[key])
        assert again["parameters"].keys() == state["parameters"].keys()
        assert again["progress"]["control"]["steps"] == state["progress"]["control"]["steps"]
        pyro.set_rng_seed(2)
        # Since the file was written, a low-rank q is extrapolated in other coordinates, and in
        # place of SVI its cubature takes fewer points.
        tolerance = 1e-6 if name != "low rank" else 2e-3 if is_frugal else 1e-5
        assert_close(steps(cvi, args), losses, tolerance)


def tensors_in(nest):
    if isinstance(nest, torch.Tensor):
        return [nest]
    items = nest.values() if isinstance(nest, dict) else nest
    return [x for item in items for x in tensors_in(item)] if type(nest) in NESTS else []


NESTS = (dict, list, tuple)


def test_map_location_moves_all_state():
    cvi, args = started("batches")
    steps(cvi, args, 3)
    state = through_a_file(cvi.state_dict(), map_location="meta")
    resumed, _ = started("batches")
    resumed.load_state_dict(state)
    held = [*tensors_in(resumed.state_dict()), *pyro.get_param_store()._params.values()]
    assert len(held) > 15 and {tensor.device.type for tensor in held} == {"meta"}


def other_sites(x, y):
    observe(dist.Bernoulli(logits=x @ normal_vector("v", 3)), y)


def other_shapes(x, y):
    observe(dist.Bernoulli(logits=x[:, :2] @ normal_vector("w", 2)), y)


def other_parameters(x, y):
    observe(
        dist.Bernoulli(logits=x * pyro.param("power", torch.ones(3)) @ normal_vector("w", 3)), y
    )


@pytest.mark.parametrize("has_stepped", [False, True])
@pytest.mark.parametrize(
    "model, message",
    [(other_sites, "site 'v'"), (other_shapes, "site 'w'"), (other_parameters, "'power'")],
)
def test_another_models_checkpoint_is_refused_and_changes_nothing(model, message, has_stepped):
    cvi, args = started("L-BFGS")
    steps(cvi, args, 2)
    state, runs = cvi.state_dict(), []
    for is_offered in (False, True):
        pyro.clear_param_store()
        own = CVI(model, AutoNatural(model))
        steps(own, args, has_stepped)
        if is_offered:
            with pytest.raises(CVIError, match=message):
                own.load_state_dict(state)
                own.step(*args)
        runs.append((steps(own, args, 2), set(pyro.get_param_store().keys())))
    assert_close(runs[0][0], runs[1][0], 1e-9)
    assert runs[0][1] == runs[1][1]


@pytest.mark.parametrize(
    "damaged, message",
    [
        (lambda state: state["guide"], "no checkpoint"),
        (lambda state: state | {"format": 2}, "Upgrade"),
        (lambda state: {key: state[key] for key in list(state)[:-1]}, "incomplete"),
        (lambda state: state | {"progress": {}}, "incomplete"),
        (lambda state: state | {"guide": dict(list(state["guide"].items())[:-1])}, "incomplete"),
        (lambda state: state | {"is_natural": False}, "no AutoNatural"),
    ],
)
def test_a_damaged_checkpoint_is_refused(damaged, message):
    cvi, args = started("L-BFGS")
    cvi.step(*args)
    state = cvi.state_dict()
    loss = cvi.fit(*args).loss
    with pytest.raises(CVIError, match=message):
        cvi.load_state_dict(damaged(state))
    assert_close(cvi.evaluate_loss(*args), loss)


def test_a_guide_that_reads_none_of_the_parameters_is_refused():
    cvi, args = started("nothing adopted")
    cvi.step(*args)
    state = cvi.state_dict()
    pyro.clear_param_store()
    own = CVI(other_sites, AutoNormal(other_sites))
    own.load_state_dict(state)
    with pytest.raises(CVIError, match="read none"):
        own.step(X, LABELS)
    assert "loc" not in pyro.get_param_store()


def test_a_checkpoint_holds_no_other_models_parameters():
    pyro.param("unrelated", REAL.clone())
    cvi = CVI(kernel, AutoNatural(kernel))
    cvi.step(X, LABELS)
    assert set(cvi.state_dict()["parameters"]) == {"power"}


def test_a_sparse_gp_resumes_its_average_over_batches():
    x, f = models.curve(60)
    batches = list(zip(x.split(10), models.labels(f).split(10), strict=True))

    def new():
        likelihood = gpytorch.likelihoods.BernoulliLikelihood()
        return models.setup(models.Model(models.grid(5)), likelihood, 60, frozen=True)

    (cvi, mll), (resumed, other) = new(), new()
    for batch in batches[:3]:
        cvi.step(*batch)
    other.load_state_dict(mll.state_dict())
    resumed.load_state_dict(through_a_file(cvi.state_dict()))
    assert_close(*([own.step(*batch).item() for batch in batches[3:]] for own in (cvi, resumed)))
    with pytest.raises(CVIError, match="another kind"):
        resumed.load_state_dict(started("draws")[0].state_dict())
