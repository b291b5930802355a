"""Writes into tensors, and other operations that are hard to trace, need no run for each draw."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.helpers import assert_close, fit, gaussian_posterior, normal_vector, pyro_loss

MASK = torch.tensor([True, False, True, False])


def into_zeros(w):
    out = torch.zeros(4)
    out[1:] = w[:3]
    out[0] = 2 * w[3]
    return out


def in_a_loop(w):
    out = torch.empty(4).fill_(0.5)
    for position in range(3):
        out[position] = w[position] + w[position + 1]
    return out


def accumulated(w):
    total = torch.ones(4)
    total += w
    total *= 2
    return total


def masked(w):
    copy = w.clone()
    copy[MASK] = 0.3
    return copy


def by_index(w):
    copy = 2 * w
    copy[torch.tensor([3, 0])] = w[:2]
    return copy


def windows(w):
    return w.unfold(0, 2, 1).sum(-1)


@pytest.mark.parametrize("linear", [into_zeros, in_a_loop, accumulated, masked, by_index, windows])
def test_an_affine_write_gives_the_exact_posterior(linear):
    offset = linear(torch.zeros(4))
    design = torch.stack([linear(unit) - offset for unit in torch.eye(4)], 1)
    y = torch.randn(len(offset))

    def model():
        pyro.sample("y", dist.Normal(linear(normal_vector("w", 4)), 0.5).to_event(1), obs=y)

    result, guide, report = fit(model)
    mean, _, loss = gaussian_posterior(design, y - offset, torch.zeros(4), torch.eye(4), 0.5)
    assert report["y"].kind == "conjugate"
    assert_close(guide.marginal("w").mean, mean, atol=1e-6)
    assert_close(result.loss, loss, atol=1e-6)


def test_the_models_buffer_is_a_plain_tensor_afterwards():
    buffer = torch.zeros(2)

    def model():
        buffer[0] = pyro.sample("w", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(buffer.sum(), 1.0), obs=torch.tensor(2.0))
        buffer.detach_()

    assert_close(fit(model)[1].marginal("w").mean, 1.0)
    assert type(buffer) is torch.Tensor and not vars(buffer)


def guarded(w):
    copy = w.clone()
    copy[copy < -1] = -1
    return copy


def filtered(w):
    return torch.fft.irfft(torch.fft.rfft(w) * torch.tensor([1.0, 0.5, 0.0]))


@pytest.mark.parametrize("function", [guarded, filtered])
def test_the_model_is_not_run_for_each_draw(function):
    runs = []

    def model():
        runs.append(None)
        mean = function(normal_vector("w", 4))
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.ones(4))

    result, guide, _ = fit(model, tol=0.01)
    assert len(runs) < 20
    mean, error = pyro_loss(model, guide)
    assert abs(result.loss - mean) < 4 * error + 0.02


def test_multinomial_logits_are_integrated_even_with_an_impossible_outcome():
    x, counts = torch.tensor([[-1.0], [2.0]]), torch.tensor([[3.0, 2.0, 0.0], [1.0, 4.0, 0.0]])

    def model():
        logits = x * normal_vector("w", 3) + torch.tensor([0.0, 0.0, -torch.inf])
        pyro.sample("y", dist.Multinomial(5, logits=logits).to_event(1), obs=counts)

    result, guide, report = fit(model, tol=0.01)
    mean, error = pyro_loss(model, guide)
    assert "the model" not in report["y"].reason and abs(result.loss - mean) < 4 * error + 0.02


def test_a_plate_may_be_given_predictions_for_their_length():
    x, y = torch.randn(20, 2), torch.randn(20)

    def model():
        fitted = x @ normal_vector("w", 2)
        with pyro.plate("rows", 20, subsample=fitted):
            pyro.sample("y", dist.Normal(fitted, 1.0), obs=y)

    assert_close(fit(model)[0].loss, gaussian_posterior(x, y, torch.zeros(2), torch.eye(2), 1.0)[2])
