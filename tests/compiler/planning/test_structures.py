"""The structure that each way of writing a model gets, which must give the dense answer."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyro_cvi import CVI
from tests.helpers import (
    assert_close,
    fit,
    gaussian_process,
    make,
    normal_vector,
    observe,
    pyro_loss,
    squared_exponential,
)

MODELS = {}
T, G = 40, 30


def entry(structure, site="x"):
    def register(model):
        MODELS[model.__name__] = model, structure, site
        return model

    return register


def data():
    x = torch.randn(T, 2)
    return x, torch.bernoulli(x[:, 0].sigmoid())


def flat(name, *shape):
    return pyro.sample(name, dist.Normal(torch.zeros(shape), 10.0).to_event(len(shape)))


def emit(logits, y):
    observe(dist.Bernoulli(logits=logits), y)


def kernel(x, length=0.7):
    return squared_exponential(x, length, jitter=1e-4)


def gp(name, x, length=0.7, mean=0.0):
    return gaussian_process(name, kernel(x, length), mean)


@entry("chain", "x_3")
def loop(x, y):
    state = 0.0
    for t in range(T):
        state = pyro.sample(f"x_{t}", dist.Normal(0.9 * state, 0.5))
        pyro.sample(f"y_{t}", dist.Bernoulli(logits=state), obs=y[t])


@entry("chain", "x_3")
def markov_loop_with_gaps_and_drift(x, y):
    state, drift = 0.0, pyro.sample("drift", dist.Normal(0.0, 1.0))
    for t in pyro.markov(range(T)):
        state = pyro.sample(f"x_{t}", dist.Normal(state + drift, 0.5))
        if t % 3:
            pyro.sample(f"y_{t}", dist.Bernoulli(logits=state), obs=y[t])


@entry("chain", "x_3")
def autoregression_stacked(x, y):
    states = [0.0, 0.0, 0.0]
    for t in range(T):
        mean = 0.5 * states[-1] + 0.2 * states[-2] - 0.1 * states[-3]
        states.append(pyro.sample(f"x_{t}", dist.Normal(mean, 0.5)))
    emit(torch.stack(states[3:]), y)


@entry("chain", "x_3")
def vector_states(x, y):
    state, noise = torch.zeros(2), torch.tensor([[0.3, 0.1], [0.1, 0.2]])
    for t in range(T):
        mean = torch.tensor([[0.9, 0.3], [-0.2, 0.8]]) @ state
        state = pyro.sample(f"x_{t}", dist.MultivariateNormal(mean, noise))
        pyro.sample(f"y_{t}", dist.Bernoulli(logits=x[t] @ state), obs=y[t])


@entry("chain")
def increments(x, y):
    emit(normal_vector("x", T, 0.3).cumsum(0) + x @ normal_vector("w", 2), y)


@entry("chain")
def uneven_increments_after_a_start(x, y):
    steps = normal_vector("x", T - 1) * x[1:, 0].abs()
    emit(torch.cat([flat("start", 1), steps]).cumsum(0), y)


@entry("chain")
def backwards(x, y):
    emit(normal_vector("x", T, 0.3).flip(0).cumsum(0).flip(0), y)


@entry("chain")
def local_linear_trend(x, y):
    slope = normal_vector("s", T, 0.05).cumsum(0)
    emit((slope + normal_vector("x", T, 0.2)).cumsum(0), y)


@entry("chain")
def drifting_weights(x, y):
    emit((x * (0.03 * flat("x", T, 2)).cumsum(0)).sum(-1), y)


@entry("chain")
def several_series_with_time_first(x, y):
    states = flat("x", 2 * T, 3)
    pyro.factor("walk", -states.diff(dim=0).square().sum())
    emit(states[::2, 1], y)


@entry("chain")
def second_differences_and_a_mask(x, y):
    states = flat("x", T)
    pyro.factor("smooth", dist.Normal(0.0, 0.2).log_prob(states.diff(2)).sum())
    with poutine.mask(mask=x[:, 0] > -0.5):
        emit(states, y)


@entry("chain")
def robust_increments(x, y):
    with pyro.plate("time", T):
        steps = pyro.sample("x", dist.StudentT(5.0, 0.0, 0.2))
    emit(steps.cumsum(0), y)


@entry("chain")
def hidden_markov_prior(x, y):
    def noise(size, sd):
        return dist.Normal(torch.full((size,), 0.1), sd).to_event(1)

    moves = dist.MultivariateNormal(torch.tensor([0.1, 0]), torch.tensor([[0.3, 0.1], [0.1, 0.2]]))
    matrix = torch.tensor([[0.9, 0.3], [-0.2, 0.8]])
    prior = dist.GaussianHMM(
        noise(2, 1.0), matrix, moves, torch.ones(2, 1), noise(1, 0.3), duration=T
    )
    emit(pyro.sample("x", prior)[:, 0], y)


@entry("blocks")
def separate_regressions(x, y):
    emit((flat("x", G // 2, 2)[torch.arange(T) % (G // 2)] * x).sum(-1), y)


@entry("arrow")
def intercepts(x, y):
    emit(normal_vector("x", G)[torch.arange(T) % G] + x @ normal_vector("w", 2), y)


@entry("arrow")
def intercepts_and_slopes_about_a_mean(x, y):
    centre, group = normal_vector("centre", 2), torch.arange(T) % G
    with pyro.plate("groups", G):
        level = pyro.sample("x", dist.Normal(centre[0], 1.0))
        slope = pyro.sample("slope", dist.Normal(centre[1], 0.5))
    emit(level[group] + slope[group] * x[:, 0], y)


@entry("arrow")
def one_vector_for_all(x, y):
    every = normal_vector("x", G + 2)
    emit(x @ every[:2] + every[2:][torch.arange(T) % G], y)


@entry("arrow")
def nested(x, y):
    group = torch.arange(T) % G
    emit(normal_vector("x", G)[group] + normal_vector("upper", 12)[group**2 % 12] + flat("b", 1), y)


@entry("arrow")
def crossed(x, y):
    emit(
        normal_vector("x", G)[torch.arange(T) % G] + normal_vector("other", 7)[torch.arange(T) % 7],
        y,
    )


@entry("arrow", "x_3")
def groups_in_a_loop(x, y):
    weights = normal_vector("w", 2)
    for g in pyro.plate("groups", T):
        level = pyro.sample(f"x_{g}", dist.Normal(0.0, 1.0))
        pyro.sample(f"y_{g}", dist.Bernoulli(logits=level + x[g] @ weights), obs=y[g])


@entry("dual")
def gp_with_a_mean(x, y):
    emit(gp("x", x, mean=x[:, 1]), y)


@entry("dual")
def whitened_gp(x, y):
    emit(torch.linalg.cholesky(kernel(x)) @ normal_vector("x", T), y)


@entry("dual")
def sum_of_gps_with_prediction_points(x, y):
    emit((gp("x", x) + gp("other", x, 1.5))[10:], y[10:])


@entry("dense")
def gp_with_a_latent_mean(x, y):
    emit(gp("x", x, mean=x @ normal_vector("w", 2)), y)


@entry("blocks")
def plate_of_gps(x, y):
    with pyro.plate("outputs", 2):
        values = gp("x", x[:20])
    emit(values.reshape(-1), y)


@pytest.mark.parametrize("name", MODELS)
def test_gives_the_dense_answer(name, monkeypatch):
    model, structure, site = MODELS[name]
    arguments = data()
    result, guide, report = fit(model, *arguments, tol=1e-5)
    assert report[site].structure == structure
    assert not any(each.note or each.kind == "sampled" for each in report.values())
    mean, error = pyro_loss(model, guide, *arguments, particles=15)
    assert abs(result.loss - mean) < 5 * error + 1e-4
    assert_close(CVI(model, guide).step(*arguments), result.loss, atol=1e-7)
    summary, marginal = guide.summary(), guide.marginal(site)
    point = marginal.sample()
    density = marginal.log_prob(point)
    monkeypatch.setattr("pyro_cvi.compiler.planning.grouping.choose_bases", lambda *_: ({}, {}))
    dense_result, dense, report = fit(model, *arguments, covariance="full", tol=1e-5)
    assert report[site].structure == "dense"
    assert_close(result.loss, dense_result.loss, atol=1e-6)
    assert_close(density, dense.marginal(site).log_prob(point), atol=1e-2)
    assert summary.keys() == dense.summary().keys()
    for latent, truth in dense.summary().items():
        assert_close(torch.stack(summary[latent]), torch.stack(truth), atol=1e-3)


@pytest.mark.parametrize(
    "name", ["increments", "intercepts", "gp_with_a_mean", "hidden_markov_prior"]
)
def test_a_diagonal_q_on_request(name):
    model, _, site = MODELS[name]
    arguments = data()
    joint, _, _ = fit(model, *arguments)
    result, guide, report = fit(model, *arguments, covariance="diagonal")
    assert report[site].structure == "diagonal"
    assert result.loss > joint.loss
    mean, error = pyro_loss(model, guide, *arguments, particles=100)
    # Independent hidden states cost what Pyro, which integrates them out, does not count.
    assert mean - result.loss < 4.5 * error
    assert name == "hidden_markov_prior" or result.loss - mean < 4.5 * error


@pytest.mark.parametrize(
    "name", ["increments", "intercepts", "gp_with_a_mean", "hidden_markov_prior"]
)
def test_float32_and_vectorized_particles(name, float32):
    model, _, site = MODELS[name]
    arguments = data()
    result, guide, _ = fit(model, *arguments)
    with pyro.plate("particles", 7, dim=-2):
        trace = poutine.trace(guide).get_trace(*arguments)
    assert trace.nodes[site]["value"].shape[0] == 7
    assert trace.log_prob_sum().dtype == torch.float32
    assert_close(CVI(model, guide).evaluate_loss(*arguments), result.loss, atol=1e-3)


def large_crossed_model(y, first, second, batch=None):
    user, item = normal_vector("user", 5000), normal_vector("item", 4500)
    level = pyro.sample("b", dist.Normal(0.0, 3.0))
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        pyro.sample(
            "y", dist.Normal(user[first[rows]] + item[second[rows]] + level, 1.0), obs=y[rows]
        )


def large_crossed_data(rows):
    return torch.randn(rows) + 1, torch.randint(5000, (rows,)), torch.randint(4500, (rows,))


def test_large_crossed_effects_say_what_is_approximate():
    y, first, second = large_crossed_data(60_000)
    _, guide, report = fit(large_crossed_model, y, first, second)
    assert (report["user"].structure, report["user"].block) == ("iterative", ("b", "item", "user"))
    assert "keeps the levels independent" in report["user"].note
    # The means are still those of the exact posterior, where the gradient vanishes.
    mean = guide.median()
    residual = y - mean["user"][first] - mean["item"][second] - mean["b"]
    assert_close(torch.zeros(4500).index_add(0, second, residual), mean["item"], atol=1e-2)
    assert_close(torch.zeros(5000).index_add(0, first, residual), mean["user"], atol=1e-2)


def test_on_minibatches_large_crossed_effects_are_set_apart():
    report = make(large_crossed_model)[0].explain(*large_crossed_data(20_000), 1000)
    assert (report["user"].structure, report["user"].block) == ("arrow", ("b", "user"))
    assert "independent of item" in report["user"].note and "b, user" in report["item"].note


def test_a_block_without_any_structure_falls_back_and_says_so():
    pairs = torch.randint(5000, (2, 12000))

    def model():
        skill = normal_vector("skill", 5000)
        with pyro.plate("games", 12000, subsample_size=6000) as rows:
            first, second = pairs[:, rows]
            wins = dist.Bernoulli(logits=skill[first] - skill[second])
            pyro.sample("y", wins, obs=(first > second).double())

    cvi, guide = make(model)
    for _ in range(10):
        cvi.step()
    report = cvi.explain()
    assert report["skill"].structure == "diagonal"
    assert "no sparse structure" in report["skill"].note
    assert guide.marginal("skill").mean[-500:].mean() > 0.5


def test_an_arrow_on_minibatches_keeps_its_structure():
    x, group = torch.randn(600, 2), torch.arange(600) % G
    y = x[:, 0] + torch.randn(G)[group] + torch.randn(600)

    def model(size):
        weights, level, slope = normal_vector("w", 2), normal_vector("a", G), normal_vector("b", G)
        with pyro.plate("rows", 600, subsample_size=size) as rows:
            mean = x[rows] @ weights + level[group[rows]] + slope[group[rows]] * x[rows, 1]
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])

    exact, _, _ = fit(model, None)
    result, _, report = fit(model, 50)
    assert report["a"].structure == "arrow"
    assert 0 < result.loss - exact.loss < 0.7


def test_the_loss_under_arguments_that_give_another_structure():
    def model(upper, y):
        group = torch.arange(T) % G
        emit(normal_vector("x", G)[group] + normal_vector("upper", 12)[upper[group]], y)

    _, y = data()
    cvi, guide = make(model)
    cvi.fit(torch.arange(G) % 12, y)
    mean, error = pyro_loss(model, guide, torch.arange(G) // 3, y)
    assert abs(cvi.evaluate_loss(torch.arange(G) // 3, y) - mean) < 7 * error
