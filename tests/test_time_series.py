"""State-space models against statsmodels' Kalman smoother, and Poisson walks on public data."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import assert_close, fit, make, normal_vector, observe, pyro_loss

TREND = [[1.0, 1.0], [0.0, 1.0]]
NOISE = [0.3, 0.05]  # the sds of the level's and of the slope's moves


def smoothed(y, transition, noise, first):
    """Means, variances and the negative log evidence, with unit noise on the first state."""
    order = len(transition)
    smoother = KalmanSmoother(1, order, tolerance=0)
    smoother.bind(y.numpy()[:, None].copy())
    smoother["design"], smoother["obs_cov"] = np.eye(1, order), np.eye(1)
    smoother["transition"], smoother["selection"] = np.array(transition), np.eye(order)
    smoother["state_cov"] = np.diag(np.square(noise))
    smoother.initialize_known(np.zeros(order), np.array(first))
    result = smoother.smooth()
    return result.smoothed_state[0], result.smoothed_state_cov[0, 0], -result.llf_obs.sum()


def emit(level, y):
    with pyro.poutine.mask(mask=~y.isnan()):
        observe(dist.Normal(level, 1.0), y.nan_to_num())


def loop(y):
    state = torch.zeros(2)
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(
            f"x_{t}", dist.Normal(torch.tensor(TREND) @ state, torch.tensor(NOISE)).to_event(1)
        )
        if not y[t].isnan():
            pyro.sample(f"y_{t}", dist.Normal(state[0], 1.0), obs=y[t])


def factors(y):
    x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (len(y), 2)))
    before = torch.cat([torch.zeros(1, 2), x[:-1]])
    pyro.factor(
        "moves", dist.Normal(before @ torch.tensor(TREND).T, torch.tensor(NOISE)).log_prob(x).sum()
    )
    emit(x[:, 0], y)


def increments(y):
    slope = torch.cat([torch.zeros(1), normal_vector("b", len(y) - 1, NOISE[1]).cumsum(0)])
    emit((slope + normal_vector("a", len(y), NOISE[0])).cumsum(0), y)


def series(length=70):
    y = (0.3 * torch.randn(length)).cumsum(0) + torch.randn(length)
    return y.masked_fill(torch.rand(length) < 0.2, torch.nan)


@pytest.mark.parametrize("model", [loop, factors, increments])
def test_a_trend_with_gaps_is_exact_in_one_step(model):
    y = series()
    cvi, guide = make(model)
    cvi.step(y)
    mean, variance, loss = smoothed(y, TREND, NOISE, np.diag(np.square(NOISE)))
    assert {site.structure for site in cvi.explain(y).values()} == {"chain", None}
    assert_close(cvi.evaluate_loss(y), loss, atol=1e-7)
    if model is increments:
        slope = torch.cat([torch.zeros(1), guide.marginal("b").mean.cumsum(0)])
        assert_close((slope + guide.marginal("a").mean).cumsum(0), mean)
        return
    sites = list(guide.summary().values())
    assert_close(torch.cat([site.mean.reshape(-1, 2) for site in sites])[:, 0], mean)
    assert_close(torch.cat([site.sd.reshape(-1, 2) for site in sites])[:, 0] ** 2, variance)


def test_an_autoregression_is_exact_in_one_step():
    y, weights = series(), [0.6, 0.5, -0.3]

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(len(y)), 1.0).mask(False).to_event(1))
        padded = torch.cat([torch.zeros(3), x])
        mean = sum(weight * padded[2 - lag : -1 - lag] for lag, weight in enumerate(weights))
        pyro.factor("moves", dist.Normal(mean, 0.4).log_prob(x).sum())
        emit(x, y)

    cvi, guide = make(model)
    cvi.step()
    mean, variance, loss = smoothed(
        y, [weights, [1, 0, 0], [0, 1, 0]], [0.4, 0, 0], np.diag([0.16, 0, 0])
    )
    assert_close(guide.marginal("x").mean, mean)
    assert_close(guide.marginal("x").variance, variance)
    assert_close(cvi.evaluate_loss(), loss, atol=1e-7)


def test_a_gaussian_hmm_prior_has_its_own_evidence():
    y, scale = series().nan_to_num(), torch.tensor(NOISE)

    def prior(sd):
        moves, noise = (
            dist.Normal(torch.zeros_like(x), x).to_event(1) for x in (scale, sd * torch.ones(1))
        )
        return dist.GaussianHMM(
            moves, torch.tensor(TREND).T, moves, torch.eye(2, 1), noise, duration=len(y)
        )

    cvi, guide = make(lambda: emit(pyro.sample("x", prior(0.75))[:, 0], y))
    cvi.step()
    evidence = prior(1.25).log_prob(y[:, None])
    assert_close(cvi.evaluate_loss(), -evidence)
    assert_close(pyro.infer.Trace_ELBO().loss(cvi.model, guide), -evidence)
    assert list(guide()) == list(guide.median()) == ["x"]


def walk(y, sd=None):
    sd = pyro.sample("sd", dist.HalfNormal(1.0)) if sd is None else sd
    steps = normal_vector("steps", len(y) - 1, sd)
    observe(dist.Poisson(torch.cat([normal_vector("start", 1, 3.0), steps]).cumsum(0).exp()), y)


def non_centred(y):
    sd, start = pyro.sample("sd", dist.HalfNormal(1.0)), pyro.sample("start", dist.Normal(0.0, 3.0))
    observe(dist.Poisson((start + (sd * normal_vector("steps", len(y))).cumsum(0)).exp()), y)


def latent_coefficient(y):
    weight, state = pyro.sample("weight", dist.Uniform(-1.0, 1.0)), 0.0
    sd = pyro.sample("precision", dist.Gamma(2.0, 0.2)).rsqrt()
    for t in range(40):
        state = pyro.sample(f"x_{t}", dist.Normal(weight * state, sd))
        pyro.sample(f"y_{t}", dist.Binomial(30, logits=state - 3), obs=y[t])


def volatility(y):
    weight, sd = (
        pyro.sample("weight", dist.Beta(20.0, 1.5)),
        pyro.sample("sd", dist.HalfCauchy(1.0)),
    )
    h = normal_vector("h", len(y), 10.0)
    pyro.factor("moves", dist.Normal(weight * h[:-1], sd).log_prob(h[1:]).sum())
    observe(dist.Normal(0.0, (h / 2).exp()), y - 1.5)


@pytest.mark.parametrize("model", [walk, non_centred, latent_coefficient, volatility])
def test_unknown_scales_and_coefficients(model):
    y = torch.poisson((torch.arange(100) / 8).sin().add(0.5).exp())
    result, guide, report = fit(model, y)
    assert "chain" in {site.structure for site in report.values()}
    assert not any(site.kind == "sampled" for site in report.values())
    assert result.steps <= 50
    mean, error = pyro_loss(model, guide, y, particles=30 if model is latent_coefficient else 200)
    assert abs(result.loss - mean) < 4.5 * error


def test_coal(data_dir, dtype):
    y = torch.tensor(np.load(data_dir / "coal.npz")["y"]).to(dtype)
    result, guide, _ = fit(walk, y)
    dense, _, _ = fit(walk, y, 0.1, covariance="full")
    assert_close(fit(walk, y, 0.1)[0].loss, dense.loss, atol=1e-4)
    assert result.steps <= 40 and 0.05 < guide.marginal("sd").mean < 0.12


def test_aircraft_survives_storage_in_float32(data_dir, float32):
    y = torch.tensor(np.load(data_dir / "aircraft.npz")["y"]).float()
    cvi, guide = make(walk)
    result = cvi.fit(y, 0.003)
    assert result.converged and result.steps <= 20
    assert_close(cvi.evaluate_loss(y, 0.003), result.loss, atol=0.01)
    assert guide.marginal("steps").stddev.max() <= 0.003 * (1 + 1e-5)


class Operations(TorchDispatchMode):
    count = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.count += 1
        self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def test_a_step_has_no_loop_over_time_and_no_square_matrix():
    seen = []
    for length in (500, 8000):
        cvi, y = make(walk)[0], torch.ones(length)
        cvi.step(y, 0.1)
        with Operations() as operations:
            cvi.step(y, 0.1)
        seen.append(operations.count)
        assert operations.largest <= 8 * length
    assert seen[1] < 1.6 * seen[0]
