import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer
from pyro.optim import Adam

from pyro_cvi import CVI, AutoNatural
from tests.helpers import assert_close, fit, gaussian_posterior, make, normal_vector, observe
from tests.zoo import ZOO, data

logistic, sampled = ZOO["logistic"][0], ZOO["student_with_scale"][0]


def linear(x, y):
    observe(dist.Normal(x @ normal_vector("w", x.shape[1]), 1.0), y)


def state(guide):
    return torch.cat([parameter.detach().reshape(-1) for parameter in guide.parameters()])


def test_an_svi_loop_changes_one_word():
    x, y = data("binary")
    guide = AutoNatural(logistic)
    svi = CVI(logistic, guide, Adam({"lr": 0.01}), loss=infer.Trace_ELBO())
    losses = [svi.step(x, y=y) for _ in range(10)]
    assert all(type(loss) is float for loss in losses)
    assert_close(losses[-1], fit(logistic, x, y)[0].loss, atol=1e-6)


def test_step_returns_the_loss_that_evaluate_loss_gave_and_that_changes_nothing():
    x, y = data("binary")
    cvi, guide = make(logistic)
    for _ in range(3):
        before = cvi.evaluate_loss(x, y)
        assert_close(cvi.step(x, y), before)
    kept = state(guide)
    cvi.evaluate_loss(x[:2], y[:2]), cvi.explain(x[:2], y[:2])
    assert torch.equal(state(guide), kept)


def test_the_result_of_fit():
    x, y = data("binary")
    cvi, _ = make(logistic)
    result = cvi.fit(x, y)
    assert result.converged and len(result.losses) == result.steps
    assert result.losses[-1] == result.loss
    assert_close(result.loss, cvi.evaluate_loss(x, y))
    stepper, _ = make(logistic)
    assert_close([stepper.step(x, y) for _ in range(4)][1:], result.losses[:3])


def test_fit_warns_when_it_runs_out_of_steps_and_can_go_on():
    x, y = data("binary")
    cvi, _ = make(logistic, max_steps=4)
    with pytest.warns(UserWarning, match="did not converge in 4 steps"):
        assert not cvi.fit(x, y).converged
    assert cvi.fit(x, y).converged


@pytest.mark.parametrize("columns", [3, 50], ids=["dense", "dual"])
def test_step_sees_new_arguments(columns):
    cvi, guide = make(linear)
    for rows in (20, 10, 80, 5, 0):
        x, y = torch.randn(rows, columns), torch.randn(rows)
        if rows:
            cvi.step(x, y)
            mean, _, loss = gaussian_posterior(x, y, torch.zeros(columns), torch.eye(columns), 1.0)
            assert_close(guide.marginal("w").mean, mean)
            assert_close(cvi.evaluate_loss(x, y), loss)
        else:  # the loss of the q held, though its correlations have no use without data
            prior = dist.MultivariateNormal(torch.zeros(columns), torch.eye(columns))
            divergence = torch.distributions.kl_divergence(guide.marginal("w"), prior)
            with pyro.validation_enabled(False):
                assert_close(
                    cvi.evaluate_loss(x[:0].new_zeros(1, columns), y.new_zeros(1)),
                    divergence + math.log(2 * math.pi) / 2,
                )


@pytest.mark.parametrize("step_size", [0.25, lambda step: 1 / (step + 2)])
def test_a_given_step_size_blends_natural_parameters(step_size):
    x, y = data("real")
    cvi, guide = make(linear, step_size=step_size)
    guide(x, y)
    shift, half_precision = guide.natural_params("w")
    for step in range(3):
        rate = step_size(step) if callable(step_size) else step_size
        cvi.step(x, y)
        shift = shift.lerp(x.T @ y, rate)
        half_precision = half_precision.lerp(-(torch.eye(3) + x.T @ x) / 2, rate)
        assert_close(guide.natural_params("w")[0], shift)
        assert_close(guide.natural_params("w")[1], half_precision)


def test_num_samples_sets_the_draws():
    runs = []

    def model():
        runs.append(w := pyro.sample("w", dist.Normal(0.0, 1.0)).item())
        pyro.sample("y", dist.Normal(w, 1.0), obs=torch.tensor(1.0))

    cvi, _ = make(model, num_samples=10)
    cvi.step()
    runs.clear()
    cvi.evaluate_loss()
    assert len(runs) == 1 + 2 + 10  # the trace, the check at a mirrored pair, and the draws


def test_the_same_seed_gives_the_same_result_and_exact_models_draw_nothing():
    x, y = data("real")
    losses = []
    for _ in range(2):
        pyro.set_rng_seed(1)
        losses.append(fit(sampled, x, y)[0].losses)
    assert losses[0] == losses[1]
    before = torch.get_rng_state()
    fit(ZOO["student"][0], x, y)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd(mode):
    x, y = data("real")
    expected = fit(sampled, x, y)[0].loss
    with mode():
        assert_close(fit(sampled, x, y)[0].loss, expected, atol=0.05)


@pytest.mark.parametrize("show", [None, False, True])
def test_progress(show, capsys):
    make(logistic, progress=show)[0].fit(*data("binary"))
    assert ("loss" in capsys.readouterr().err) == bool(show)


def test_explain_prints_a_table():
    report = make(sampled)[0].explain(*data("real"))
    lines = str(report).splitlines()
    assert lines[0].split() == ["site", "role", "kind", "family", "structure", "reason"]
    assert [line.split()[0] for line in lines[1:]] == list(report) == ["w", "b", "sigma", "y"]
    assert (report["w"].family, report["b"].family) == ("MultivariateNormal", "Normal")
