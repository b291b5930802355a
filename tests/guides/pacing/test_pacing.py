"""In place of SVI, a loop keeps to about SVI's counted work, and ends no worse."""

import copy
import warnings
from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal, init_to_value
from pyro.optim import Adam

from pyro_cvi import CVI
from pyro_cvi.fitting.engine import Engine
from pyro_cvi.guides.pacing.allowance import Allowance
from tests.helpers import assert_close, normal_vector, pyro_loss


def trained(kind, model, steps, guide_of=AutoNormal, loss=Trace_ELBO):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    inference = kind(model, guide_of(model), Adam({"lr": 0.05}), loss())
    return inference, [inference.step() for _ in range(steps)]


@pytest.mark.parametrize("seed", range(20))
def test_the_account_keeps_a_long_loop_within_a_fifth_of_svis_work(seed):
    price, rest, trust = (torch.manual_seed(seed) and torch.rand(3)).tolist()
    allowance, steps = Allowance(rest_price=0.25 + 0.7 * rest, trust=trust), 0
    for calls in range(1, 2001):
        allowance.calls = calls
        if allowance.can_step:
            allowance.charge_step(2.0, 1 + 10 * price, is_one_of_many=True)
            steps += 1
        else:
            allowance.spent += allowance.rest_price
        assert calls < 300 or allowance.spent < 1.2 * calls
    assert steps > 0.8 * 2000 / (1 + allowance.calls_per_step)


def minibatched():
    x = torch.randn(400, 3)
    y = torch.bernoulli((x.sum(1) + 1).sigmoid())

    def model():
        w = normal_vector("w", 3)
        with pyro.plate("rows", 400, subsample_size=100) as rows:
            logits = x[rows] @ w + pyro.param("bias", torch.tensor(0.0))
            pyro.sample("y", dist.Bernoulli(logits=logits), obs=y[rows])

    return model


def test_q_rests_in_some_steps_while_the_optimizer_takes_all_of_its_own():
    cvi, _ = trained(CVI, minibatched(), 150)
    (adam,) = (x for leaf, x in cvi.optim.optim_objs.items() if leaf is pyro.param("bias"))
    assert adam.state[pyro.param("bias")]["step"] == 150
    assert 10 < cvi._driver.engine.state.current.steps < 120


@pytest.mark.parametrize("saved_at", [2, 8, 45])
def test_a_resumed_loop_keeps_the_same_pace(saved_at):
    model = minibatched()
    cvi, _ = trained(CVI, model, saved_at)
    state, seeds = copy.deepcopy(cvi.state_dict()), torch.get_rng_state()
    expected = [cvi.step() for _ in range(80 - saved_at)]
    resumed, _ = trained(CVI, model, 0)
    resumed.load_state_dict(state)
    torch.set_rng_state(seeds)
    assert_close([resumed.step() for _ in expected], expected, atol=1e-6)


@pytest.mark.parametrize("period", [2, 3, 4, 5])
def test_a_q_that_rests_still_sees_every_batch_of_a_cycle(period):
    batches = torch.arange(period)[:, None] + torch.zeros(period, 20)

    def model(y):
        pyro.sample("y", dist.Normal(normal_vector("w", 1, 100.0), 1.0).to_event(1), obs=y)

    cvi = CVI(model, guide := AutoNormal(model), Adam({"lr": 0.02}), Trace_ELBO())
    errors = []
    for call in range(600):
        cvi.step(batches[call % period])
        errors.append(abs(guide.median()["w"].item() - batches.mean().item()))
    assert max(errors[300:]) < 0.2 * period


def test_a_chain_of_enumerated_states_is_priced_by_its_size():
    y = torch.tensor([0.0, 0.1, 3.0, 2.9, 3.1, 0.0]).expand(30, 6).T + 0.3 * torch.randn(6, 30)

    def model():
        moves = pyro.sample("moves", dist.Dirichlet(torch.full((2, 2), 2.0)).to_event(1))
        state = 0
        with pyro.plate("series", 30):
            for t in pyro.markov(range(6)):
                summed = {"enumerate": "parallel"}
                state = pyro.sample(f"x{t}", dist.Categorical(moves[state]), infer=summed)
                pyro.sample(f"y{t}", dist.Normal(3.0 * state, 0.3), obs=y[t])

    def guide(model):
        return AutoDelta(pyro.poutine.block(model, expose=["moves"]))

    cvi, _ = trained(CVI, model, 3, guide, lambda: TraceEnum_ELBO(max_plate_nesting=1))
    assert cvi._driver.pacer.allowance.spent < 50
    counts = torch.tensor([[60.0, 30.0], [30.0, 60.0]]) + 1
    assert_close(cvi.guide.median()["moves"], counts / counts.sum(-1, True), atol=1e-3)


def test_a_settled_q_stands_though_its_guide_draws_a_start_at_every_call():
    def model():
        pyro.sample("y", dist.Poisson(normal_vector("w", 2).exp()).to_event(1), obs=torch.ones(2))

    def guide():
        loc, log_scale = pyro.param("q", torch.randn(2, 2))
        pyro.sample("w", dist.Normal(loc, log_scale.exp()).to_event(1))

    cvi, losses = trained(CVI, model, 100, lambda model: guide)
    assert cvi._driver.pacer.allowance.steps < 12
    assert_close(losses[-1], CVI(model, guide).fit().loss, atol=1e-4)


def test_an_untraceable_model_takes_one_run_for_each_step():
    runs = []

    def model():
        shocks = normal_vector("shocks", 12)
        runs.append(bool(shocks.abs().max() > 100))
        pyro.sample("y", dist.Poisson(shocks.exp()).to_event(1), obs=torch.ones(12))

    expected = trained(SVI, model, 20)[1]
    theirs = len(runs)
    cvi, losses = trained(CVI, model, 20)
    assert losses == expected and len(runs) - theirs <= theirs + 2
    assert "a run of the model for each draw" in cvi.explain()["shocks"].note


def test_fit_takes_back_the_sites_that_a_loop_found_too_costly():
    def model():
        w = normal_vector("w", 5)
        assert w.max() < 100
        pyro.sample("y", dist.Normal(w, 1.0).to_event(1), obs=torch.ones(5))

    cvi, _ = trained(CVI, model, 3)
    assert "fit would adopt it" in cvi.explain()["w"].note
    assert cvi.fit().steps < 20
    assert_close(cvi.guide.median()["w"], torch.full((5,), 0.5), atol=1e-3)


def test_steps_that_gain_nothing_lose_their_trial():
    def model():
        pyro.sample("y", dist.Poisson(normal_vector("w", 2).exp()).to_event(1), obs=y)

    y = torch.tensor([40.0, 90.0])
    slow = mock.patch("pyro_cvi.fitting.updates.sweep._shorter", lambda rate: iter([1e-4]))
    with slow:
        cvi, losses = trained(CVI, model, 200)
    assert "no faster" in cvi.explain()["w"].note and sum(losses[-20:]) / 20 < 30


def test_a_trial_that_wrecks_q_ends_before_the_other_parameters_feel_it():
    y = 0.001 * torch.randn(400)

    def model():
        w = normal_vector("w", 1)
        pyro.sample("other", dist.Normal(pyro.param("bias", torch.tensor(0.0)), 1.0), obs=w[0] + 1)
        with pyro.plate("rows", 400, subsample_size=100) as rows:
            pyro.sample("y", dist.Normal(w[0], 0.001), obs=y[rows])

    with mock.patch("pyro_cvi.guides.pacing.trial._FIRST_TRIAL", 0.0):
        cvi, losses = trained(CVI, model, 150)
    assert cvi._driver.pacer.trials.held and cvi.explain()["w"].adopted
    assert max(losses[1:]) < 0
    assert_close(pyro.param("bias").detach(), 1.0, atol=0.02)


def test_a_failed_step_hands_the_sites_to_the_optimizer_with_one_warning():
    cvi, _ = trained(CVI, minibatched(), 3)
    before = {name: leaf.clone() for name, leaf in pyro.get_param_store().named_parameters()}
    failing = mock.patch.object(Engine, "advance", side_effect=RuntimeError("a fault of ours"))
    with failing, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        losses = [cvi.step() for _ in range(2)]
    assert ["a fault of ours" in str(warning.message) for warning in caught] == [True]
    assert torch.tensor(losses).isfinite().all() and not cvi.explain()["w"].adopted
    for name, leaf in pyro.get_param_store().named_parameters():
        assert 0 < (leaf - before[name]).abs().max() < 0.2  # two of Adam's steps


def test_a_model_that_relies_on_the_enumerated_axis_is_left_to_svi():
    y = torch.tensor([-3.0, -3.0, 3.0, 3.0])

    def model():
        centres = normal_vector("centres", 2, 3.0)
        with pyro.plate("rows", 4):
            k = pyro.sample("k", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(centres[k].view(2, 1), 1.0), obs=y)

    def guide(model):
        return lambda: pyro.sample("centres", dist.Delta(pyro.param("at", y[1:3] / 3), event_dim=1))

    def loss():
        return TraceEnum_ELBO(max_plate_nesting=1)

    with pytest.warns(UserWarning, match="could not take its step"):
        losses = trained(CVI, model, 5, guide, loss)[1]
    assert losses == trained(SVI, model, 5, guide, loss)[1]


def test_a_far_start_is_left_at_once():
    y = 5 + torch.randn(200)

    def model():
        level, sd = normal_vector("level", 1, 10.0), pyro.sample("sd", dist.LogNormal(-5.0, 5.0))
        pyro.sample("y", dist.Normal(level, sd).to_event(1), obs=y)

    def guide(model):
        return AutoNormal(model, init_loc_fn=init_to_value(values={"sd": torch.tensor(1e-6)}))

    cvi, losses = trained(CVI, model, 8, guide)
    assert losses[0] > 1e12 and losses[1] < 1e7
    assert_close(cvi.guide.median()["sd"], y.std(), atol=0.05)


def test_a_mode_on_an_unbounded_edge_is_approached_without_underflow(dtype):
    readings = torch.randn(10, 8) * 0.3 + 1.0

    def model():
        move = pyro.sample("move", dist.Dirichlet(torch.full((3, 3), 0.1)).to_event(1))
        chain = dist.DiscreteHMM(torch.zeros(3), move.log(), dist.Normal(torch.arange(3.0), 0.5))
        pyro.sample("readings", chain.expand([10]).to_event(1), obs=readings)

    theirs = trained(SVI, model, 30, AutoDelta)[1][-1]
    cvi, _ = trained(CVI, model, 30, AutoDelta)
    assert -1e4 < pyro_loss(model, cvi.guide, particles=2)[0] < theirs


def test_a_costly_cubature_gives_way_to_draws_only_in_place_of_svi():
    x, y = torch.randn(20_000, 2), torch.randn(20_000)

    def model():
        a, b = normal_vector("a", 2), normal_vector("b", 2)
        pyro.sample("y", dist.StudentT(4.0, x @ a, (x @ b).exp()).to_event(1), obs=y)

    frugal, _ = trained(CVI, model, 0)
    assert "too many of SVI's steps" in frugal.explain()["y"].reason
    assert CVI(model, frugal.guide).explain()["y"].kind == "quadrature"
