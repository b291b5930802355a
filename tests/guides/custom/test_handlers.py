"""Pyro's handlers around the model and the guide."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide
from pyro.infer.reparam import LocScaleReparam

from pyro_cvi import CVI, AutoNatural
from tests.guides.custom.helpers import (
    correlated_data,
    linear,
    linear_posterior,
    positive,
    real,
    stepped,
    swapped,
    value,
)
from tests.helpers import assert_close, normal_vector, observe, pyro_loss

GUIDES = [AutoNatural, autoguide.AutoNormal, autoguide.AutoMultivariateNormal]


def guide_for(name):
    return pyro.sample(name, dist.Normal(real(f"{name}_loc"), positive(f"{name}_scale")))


@pytest.mark.parametrize("kind", GUIDES)
def test_condition_and_block(kind):
    x, y = correlated_data()

    def model():
        sd = pyro.sample("sd", dist.HalfNormal(1.0))
        observe(dist.Normal(x @ normal_vector("w", 3), sd), y)
        observe(dist.Normal(0.0, 1.0), y, "hidden")

    wrapped = poutine.block(
        poutine.condition(model, {"sd": torch.tensor(0.5)}), hide=["hidden", "sd"]
    )
    CVI(wrapped, guide := kind(wrapped)).step()
    assert_close(guide.median()["w"], linear_posterior(x, y)[0])


@pytest.mark.parametrize("kind", GUIDES)
def test_reparam(kind):
    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 0.5))
        observe(dist.Normal(pyro.sample("z", dist.Normal(1.0, spread)), 1.0), torch.zeros(2))

    wrapped = poutine.reparam(model, {"z": LocScaleReparam(0.0)})
    result = CVI(wrapped, guide := kind(wrapped)).fit()
    loss, error = pyro_loss(wrapped, guide)
    assert result.converged and abs(result.loss - loss) < 4 * error


def annealed():
    def model(weight):
        with poutine.scale(scale=weight):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
        observe(dist.Normal(z, 1.0), torch.ones(3))

    def guide(weight):
        with poutine.scale(scale=weight):
            guide_for("z")

    return model, guide


def test_annealing_is_followed_through_a_long_loop_in_which_q_must_rest():
    cvi = swapped(*annealed())
    for weight in torch.linspace(0.1, 1, 300):
        cvi.step(weight)
        assert_close(value("z_loc"), 3 / (3 + weight), atol=0.05)


@pytest.mark.parametrize("make, steps", [(CVI, 30), (swapped, 12)])
def test_annealing_is_followed_at_every_step(make, steps):
    model, guide = annealed()
    cvi = make(model, guide)
    for weight in [*torch.linspace(0.1, 1, steps), 1.0, 1.0]:
        cvi.step(weight)
        assert_close(
            [value("z_loc"), value("z_scale") ** 2], [3 / (3 + weight), weight / (3 + weight)]
        )
    loss, error = pyro_loss(model, guide, 0.3)
    assert abs(cvi.evaluate_loss(0.3) - loss) < 4 * error


@pytest.mark.parametrize("kind", [*GUIDES, autoguide.AutoDelta])
@pytest.mark.parametrize("likelihood", ["normal", "logistic", "kinked"])
def test_masked_rows_may_hold_nan(kind, likelihood):
    x, y = correlated_data(30)
    y, seen = (y > 0).double(), torch.rand(30) < 0.7

    def model(x, y, seen):
        mean, sd = x @ normal_vector("w", 3), pyro.sample("sd", dist.LogNormal(0.0, 0.5))
        mean = mean + (x @ normal_vector("v", 3)).relu() if likelihood == "kinked" else mean
        fn = dist.Bernoulli(logits=mean) if likelihood == "logistic" else dist.Normal(mean, sd)
        with poutine.mask(mask=seen):
            observe(fn, y)

    results = []
    holes = x.where(seen[:, None], torch.nan), y.where(seen, torch.nan), seen
    for args in (holes, (x[seen], y[seen], seen[seen])):
        pyro.clear_param_store()
        guide = kind(model, init_loc_fn=autoguide.init_to_feasible)
        (cvi := CVI(model, guide, num_samples=64)).explain(*args)
        pyro.set_rng_seed(0)
        results.append((stepped(cvi, 8, *args)[-1], guide.median(*args)["w"]))
    assert_close(results[0][0], results[1][0], atol=1e-5)
    assert_close(results[0][1], results[1][1], atol=1e-5)
    assert torch.distributions.Distribution._validate_args


@pytest.mark.parametrize("kind", [AutoNatural, autoguide.AutoNormal])
@pytest.mark.parametrize("fault", ["input", "target", "support"])
def test_rows_that_count_are_still_checked(kind, fault):
    x, seen = torch.randn(5, 3), torch.arange(5) > 0
    x[0], y = torch.nan, torch.ones(5)

    def model(x, y):
        with poutine.mask(mask=seen):
            observe(dist.Bernoulli(logits=x @ normal_vector("w", 3)), y)

    (cvi := swapped(model, kind(model))).step(x, y)
    (x if fault == "input" else y)[1] = 2.0 if fault == "support" else torch.nan
    with pytest.raises(ValueError, match="site 'y'"):
        cvi.step(x, y)
    with pytest.raises(ValueError, match="found invalid values"):
        swapped(model, kind(model)).step(x, y)


@pytest.mark.parametrize("kind", GUIDES)
@pytest.mark.parametrize("family", [dist.Normal, dist.LogNormal])
def test_obs_mask_imputes(kind, family):
    logs, seen = 1 + torch.randn(12), torch.arange(12) % 3 > 0
    y = logs if family is dist.Normal else logs.exp()

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 12):
            pyro.sample("y", family(mean, 1.0), obs=y, obs_mask=seen)

    result = CVI(model, guide := kind(model)).fit()
    found, mean = guide.median(), logs[seen].sum() / 9
    imputed = found["y_unobserved"] if family is dist.Normal else found["y_unobserved"].log()
    assert result.converged
    assert_close([found["mean"], *imputed[~seen]], [mean] * 5, atol=1e-3)
    if kind is not autoguide.AutoNormal and family is dist.Normal:
        evidence = dist.MultivariateNormal(torch.zeros(8), 1 + torch.eye(8)).log_prob(y[seen])
        assert_close(result.loss, -evidence, atol=1e-6)


def test_local_latents_under_the_same_mask_are_dropped():
    y, seen = torch.randn(6), torch.arange(6) < 4

    def model():
        with pyro.plate("rows", 6), poutine.mask(mask=seen):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    def guide():
        with pyro.plate("rows", 6), poutine.mask(mask=seen):
            pyro.sample("z", dist.Normal(real("loc", [7.0] * 6), positive("scale", [3.0] * 6)))

    evidence = dist.Normal(0.0, 2**0.5).log_prob(y[seen]).sum()
    for each in (guide, AutoNatural(model)):
        assert_close(CVI(model, each).fit().loss, -evidence)
    assert_close(value("loc"), torch.where(seen, y / 2, 7.0))


@pytest.mark.parametrize("make, tolerance", [(CVI, 0.05), (swapped, 0.2)])
def test_sites_that_differ_between_calls(make, tolerance):
    """In place of SVI, q rests in most calls, and so averages fewer."""
    data = {"left": 1 + torch.zeros(4), "right": -2 + torch.zeros(4)}

    def model(side):
        shared, own = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("shared", side))
        observe(dist.Normal(shared + own, 1.0), data[side])

    def guide(side):
        guide_for("shared"), guide_for(side)

    cvi = make(model, guide)
    for _ in range(100):
        cvi.step("left"), cvi.step("right")
    # The optimum of the two losses' sum, which is what SVI approaches.
    precision = torch.tensor([[10.0, 4, 4], [4, 5, 0], [4, 0, 5]])
    truth = torch.linalg.solve(precision, torch.tensor([-4.0, 4, -8]))
    assert_close([value(f"{name}_loc") for name in ("shared", "left", "right")], truth, tolerance)


@pytest.mark.parametrize("hidden", [False, True], ids=["arguments", "closure"])
@pytest.mark.parametrize("make, tolerance", [(CVI, 0.05), (swapped, 0.2)])
def test_batches_that_nothing_scales_are_averaged_as_by_svi(hidden, make, tolerance):
    batches, current = (torch.randn(5, 1) + torch.randn(5, 4)).unbind(), []

    def model(*given):
        observe(dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), (given or current)[0])

    cvi = make(model, lambda *given: guide_for("z"))
    for batch in batches * 40:
        current[:] = [batch]
        cvi.step(*([] if hidden else [batch]))
    assert_close(value("z_loc"), torch.cat(batches).mean() * 4 / 5, tolerance)


def test_a_model_that_reads_a_latent_into_python():
    x, y = correlated_data()

    def model(x, y):
        linear(x, y)
        pyro.sample("z", dist.Normal(0.0, 1.0)).item()
        observe(dist.Normal(0.0, 1.0), y, "later")

    stepped(CVI(model, guide := autoguide.AutoNormal(model)), 2, x, y)
    assert_close(guide.median()["w"], linear_posterior(x, y)[0], atol=1e-6)
