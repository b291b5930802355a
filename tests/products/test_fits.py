"""Whole fits of large products: their optima, their batches and their state."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from pyro_cvi import CVI, AutoNatural, CVIError
from pyro_cvi.fitting.updates.products import step
from pyro_cvi.fitting.updates.products.newton import newton_step
from pyro_cvi.fitting.updates.products.settling import observed
from pyro_cvi.fitting.updates.schedule import NoiseSchedule
from pyro_cvi.messages import averages
from tests.devices.modes import hostile_defaults
from tests.guides.checkpoints.test_resuming import through_a_file
from tests.helpers import assert_close
from tests.products import models
from tests.products.models import MODELS, G, K, N, counts

pytestmark = pytest.mark.filterwarnings("ignore:CVI did not converge")


def gaussian_loss(y, means, log_sds):
    """The loss of ``models.gaussian`` under independent Normals, in closed form."""
    a, b, m = means
    var_a, var_b, var_m = variances = [(2 * x).exp() for x in log_sds]
    spread = var_a @ (b.square() + var_b).T + a.square() @ var_b.T + var_m
    misfit = ((y - a @ b.T - m).square() + spread + math.log(2 * math.pi)).sum() / 2
    pairs = zip(means, variances, strict=True)
    return misfit + sum((x.square() + var - var.log() - 1).sum() / 2 for x, var in pairs)


def test_a_gaussian_factorization_reaches_the_optimum_of_its_closed_form():
    y = torch.randn(60, K) @ torch.randn(K, G) * 2 + 3 + torch.randn(60, G)
    guide = AutoNormal(models.gaussian)
    result = CVI(models.gaussian, guide).fit(y)
    means = [getattr(guide.locs, name).detach().clone().requires_grad_() for name in "abm"]
    log_sds = [getattr(guide.scales, name).detach().log().requires_grad_() for name in "abm"]
    ours = gaussian_loss(y, means, log_sds).item()
    optimizer = torch.optim.LBFGS(means + log_sds, max_iter=500, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := gaussian_loss(y, means, log_sds)).backward()
        return loss

    optimizer.step(closure)
    assert result.converged and result.steps < 200
    assert result.loss == pytest.approx(ours, abs=1.5)
    assert ours - closure().item() < 0.006 * sum(x.numel() for x in means)


def pyros_loss_and_gain(model, guide, y):
    """Pyro's loss, and what 60 quiet steps of Adam on Pyro's gradient gain from there."""
    elbo = Trace_ELBO(30)

    def loss():
        with torch.random.fork_rng():
            torch.manual_seed(1)
            return elbo.loss(model, guide, y)

    before = loss()
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.004}), Trace_ELBO())
    for _ in range(60):
        svi.step(y)
    return before, before - loss()


@pytest.mark.parametrize(
    "model, kind",
    [
        (models.gains_batches_and_dispersions, AutoNormal),
        (models.listed, AutoNormal),
        (models.topics, AutoNormal),
        (models.learned_profiles, AutoNormal),
        (models.poisson, AutoNatural),
        (models.topics, AutoNatural),
        (models.item_response, AutoNatural),
    ],
)
def test_svi_finds_nothing_to_gain_after_a_fit(model, kind):
    y, guide = counts(), kind(model)
    result = CVI(model, guide, max_steps=200).fit(y)
    loss, gain = pyros_loss_and_gain(model, guide, y)
    assert result.loss == pytest.approx(loss, abs=5) and gain < 1.5


@pytest.mark.parametrize("model", MODELS)
def test_steps_descend_in_the_type_and_on_the_device_of_the_data(model, float32):
    y = counts()
    guide = AutoNormal(model)
    guide(y)
    cvi = CVI(model, guide, pyro.optim.Adam({}), Trace_ELBO())
    losses = [cvi.step(y) for _ in range(12)]
    assert losses[-1] < losses[0] - 20 and cvi.explain(y)["y"].reason.startswith("a large product")


def test_no_tensor_is_made_on_the_default_device(float32):
    zero, one, y = torch.zeros(()), torch.ones(()), counts()

    def model(y):
        a = models.table("a", dist.Normal(zero, one), N, K)
        b = models.table("b", dist.Normal(zero, one), K, G)
        depth = models.table("depth", dist.Gamma(one, one), N, 1)
        mean = (a @ b + models.table("m", dist.Normal(zero, one), G)).exp() * depth
        pyro.sample("y", dist.Poisson(mean).to_event(2), obs=y)

    with hostile_defaults(torch.float32):
        result = CVI(model, AutoNatural(model), max_steps=8).fit(y)
    assert result.loss < result.losses[0]


def plates(y, rows=None, columns=None, weight=1.0):
    return [
        pyro.plate("rows", len(y), subsample_size=rows, dim=-2),
        pyro.plate("columns", y.shape[1], subsample_size=columns, dim=-1),
    ]


def in_plates(y, rows=None, columns=None, weight=1.0):
    by_row, by_column = plates(y, rows, columns)
    prior = dist.Gamma(2.0, 1.5).expand([K]).to_event(1)
    with poutine.scale(scale=weight):
        with by_row as row:
            a = pyro.sample("a", prior)
        with by_column as column:
            b = pyro.sample("b", prior)
    with by_row, by_column:
        pyro.sample("y", dist.Poisson((a * b).sum(-1)), obs=y[row][:, column])


def on_listed_batches(y, size=None):
    a, b = models.positive("a", N, K), models.positive("b", G, K)
    with pyro.plate("entries", N * G, subsample_size=size) as entry:
        mean = (a[entry // G] * b[entry % G]).sum(-1)
        pyro.sample("y", dist.Poisson(mean), obs=y.reshape(-1)[entry])


@pytest.mark.parametrize(
    "model, batch",
    [(in_plates, (12,)), (in_plates, (None, 9)), (in_plates, (12, 9)), (on_listed_batches, (216,))],
)
def test_batches_lead_to_the_optimum_of_all_the_data(model, batch):
    y, losses = counts(), []
    for args, steps in (((), 100), (batch, 200)):
        pyro.clear_param_store()
        guide = AutoNormal(model, create_plates=plates if model is in_plates else None)
        CVI(model, guide, max_steps=steps).fit(y, *args)
        losses.append(CVI(model, guide, num_samples=200).evaluate_loss(y))
    assert losses[1] < losses[0] + 0.07 * (N + G) * K


def test_annealing_is_followed():
    y, guide = counts(), AutoNormal(in_plates)

    def annealed(y, weight):
        with poutine.scale(scale=weight):
            return guide(y)

    def model(y, weight):
        in_plates(y, weight=weight)

    def sd():
        return guide.scales.a.detach().mean()

    cvi = CVI(model, annealed)
    for count in range(30):
        cvi.step(y, 0.01 + count * 1e-4)
    narrow = sd()
    for count in range(90):
        cvi.step(y, min(1.0, 0.02 + count / 30))
    widened, loss = sd(), CVI(in_plates, guide, num_samples=200).evaluate_loss(y)
    CVI(in_plates, guide).fit(y)
    best = CVI(in_plates, guide, num_samples=200).evaluate_loss(y)
    assert narrow < widened / 2 and loss == pytest.approx(best, abs=4)


def test_loadings_under_a_horseshoe_turn_to_the_sparse_basis():
    truth = torch.eye(K).repeat_interleave(G // K, 1) * (1 + torch.rand(G))
    y = torch.randn(150, K) @ truth + 0.2 * torch.randn(150, G)

    def model(y):
        scales = models.table("scales", dist.HalfCauchy(0.3), K, G)
        loadings = pyro.sample("loadings", dist.Normal(0.0, scales).to_event(2))
        models.observe(dist.Normal(models.real("scores", len(y), K) @ loadings, 0.2), y)

    guide = AutoNormal(model)
    CVI(model, guide, max_steps=70).fit(y)
    found = guide.median()["loadings"].abs()
    assert_close(found[found[:, :: G // K].argmax(0)], truth, 0.3)


@pytest.mark.parametrize("model", [models.gaussian, models.topics, models.learned_profiles])
def test_a_resumed_run_has_the_iterates_of_an_unbroken_one(model):
    def started():
        pyro.clear_param_store()
        return CVI(model, AutoNormal(model), pyro.optim.Adam({}), Trace_ELBO())

    y, cvi = counts(), started()
    for _ in range(7):
        cvi.step(y)
    state, numbers = through_a_file(cvi.state_dict()), torch.get_rng_state()
    unbroken = [cvi.step(y) for _ in range(4)]
    resumed = started()
    resumed.load_state_dict(state)
    resumed.evaluate_loss(y)
    torch.set_rng_state(numbers)
    assert_close([resumed.step(y) for _ in range(4)], unbroken, 1e-7)


def written_guide(y):
    for name, shape in (("a", (N, K)), ("b", (K, G))):
        loc = pyro.param(f"{name}_loc", torch.zeros(shape))
        scale = pyro.param(f"{name}_scale", torch.full(shape, -2.0)).exp()
        pyro.sample(name, dist.LogNormal(loc, scale).to_event(2))


@pytest.mark.parametrize("kind", [AutoNormal, AutoNatural, lambda model: written_guide])
def test_a_step_without_a_trace_notices_other_data_and_another_q(kind):
    y, guide = counts(), kind(models.poisson)
    cvi = CVI(models.poisson, guide)
    for _ in range(10):
        cvi.step(y)

    def step_agrees():
        expected = Trace_ELBO(10).loss(models.poisson, guide, y)
        return cvi.step(y) == pytest.approx(expected, rel=0.2)

    y.numpy()[:] *= 5
    assert step_agrees()
    for _ in range(3):
        cvi.step(y)
    for _, parameter in pyro.get_param_store().named_parameters():
        parameter.data.mul_(0.3)
    assert step_agrees()


def test_bad_data_is_named_and_leaves_q_as_it_was():
    y, guide = counts(), AutoNormal(models.poisson)
    cvi = CVI(models.poisson, guide)
    for _ in range(8):
        cvi.step(y)
    before = [parameter.clone() for parameter in guide.parameters()]
    with pyro.validation_enabled(False), pytest.raises(CVIError, match="'y'"):
        cvi.step(y.where(y != y.max(), torch.nan))
    torch.testing.assert_close(list(guide.parameters()), before)


def test_many_draws_are_made_one_pair_at_a_time(monkeypatch):
    asked, draw_noise = [], averages.draw_noise
    monkeypatch.setattr(averages, "draw_noise", lambda *x: asked.append(x[1]) or draw_noise(*x))
    cvi = CVI(models.poisson, AutoNatural(models.poisson), num_samples=20, max_steps=2)
    cvi.fit(counts())
    assert len(asked) >= 30 and set(asked) == {1}


@pytest.mark.parametrize("overshoot", [6.0, 1e3])
def test_a_step_that_went_wrong_is_taken_back(overshoot, monkeypatch):
    y, guide = counts(), AutoNormal(models.poisson)
    cvi = CVI(models.poisson, guide, pyro.optim.Adam({}), Trace_ELBO())
    before = [cvi.step(y) for _ in range(30)][-1]

    def too_far(*args):
        found = newton_step(*args)
        return found._replace(shift=found.shift + overshoot / 4)

    with monkeypatch.context() as patched:
        patched.setattr(step, "newton_step", too_far)
        cvi.step(y)
    losses = [cvi.step(y) for _ in range(40)]
    assert losses[-1] < before + 30 and cvi.explain(y)["a"].adopted


def test_positive_latents_find_the_scales_that_their_priors_prefer():
    priors = {
        "a": dist.LogNormal(torch.zeros(200, 2), 1.0),
        "b": dist.LogNormal(torch.zeros(2, 200), 1.0),
        "gain": dist.LogNormal(torch.ones(200, 1), 0.5),
    }

    def likelihood(a, b, gain):
        return dist.Poisson(gain * (a @ b)).to_event(2)

    def model(y):
        values = [pyro.sample(name, prior.to_event(2)) for name, prior in priors.items()]
        pyro.sample("y", likelihood(*values), obs=y)

    y = likelihood(*(2 * prior.sample() for prior in priors.values())).sample()
    cvi = CVI(model, guide := AutoNormal(model))
    for _ in range(100):
        cvi.step(y)
    # Only the sum of the three shifts reaches the likelihood, so the priors must pull alike.
    logs = {name: value.log() for name, value in guide.median().items()}
    pulls = torch.stack([((x.loc - logs[n]) / x.scale**2).sum() for n, x in priors.items()])
    stiffness = torch.stack([x.scale.pow(-2).sum() for x in priors.values()])
    common = (pulls / stiffness).sum() / (1 / stiffness).sum()
    assert ((pulls - common).square() / stiffness).sum() / 2 < 1.0  # the nats left to gain


@pytest.mark.parametrize(("fall", "ceiling"), [(100.0, 0.25), (1000.0, 1.0)])
def test_the_fall_that_less_noise_explains_does_not_raise_the_rates(fall, ceiling):
    # Before the last cut, noise cost 0.05 × 20,000 / 2 = 500 nats.
    schedule = NoiseSchedule(None, 0.5, 40, last_spread=0.05)
    for position in range(20):
        schedule = observed(schedule, -fall * position / 10, 0.025, 20_000, 0.01, 1.0)
    assert schedule.ceiling == ceiling
