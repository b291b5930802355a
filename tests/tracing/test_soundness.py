"""Nothing is taken for affine without proof, and what is not proved is still fitted."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn import functional

from tests.helpers import assert_close, fit, gaussian_posterior, log_joint, make, observe


def edited(edit):
    def function(w):
        copy = w * 1
        edit(copy)
        return copy

    return function


def through_view(w):
    copy = w * 1
    copy[:1].mul_(copy[1])
    return copy


def into_buffer(w):
    buffer = torch.zeros(2)
    buffer[0] = w[0] * w[1]
    return buffer


def added_to_buffer(w):
    buffer = torch.zeros(2)
    buffer += w.square()
    return buffer


def reused_constant(w):
    factor = torch.ones(2)
    result = (w * factor).square()
    factor.zero_()
    return result + factor


def with_out(w):
    return torch.mul(w.detach(), w.detach(), out=torch.zeros(2))


def scripted(w):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.jit.trace(lambda v: v * v, torch.ones(2))(w)


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, value):
        return value**3


NOT_AFFINE = {
    "relu": torch.relu,
    "clamp": lambda w: w.clamp(min=-100, max=1),
    "abs": abs,
    "where": lambda w: torch.where(w > 1, w, 2 * w),
    "masked_fill": lambda w: w.masked_fill(w < 1, 0),
    "square": lambda w: w * w,
    "product": lambda w: w * w.flip(0),
    "dot": lambda w: (w @ w).expand(2),
    "quotient": lambda w: w / (1 + w[0] ** 2),
    "max": lambda w: w.max(0).values.expand(2),
    "sort": lambda w: w.sort()[0],
    "argmax": lambda w: w[w.argmax()].expand(2),
    "floor": lambda w: torch.div(w, 1, rounding_mode="floor"),
    "integer": lambda w: w.long().double(),
    "half": lambda w: w.bfloat16().double(),
    "detached": lambda w: w * w.detach(),
    "data": lambda w: w * w.data,
    "clamp_": edited(lambda v: v.clamp_(min=1)),
    "relu inplace": edited(lambda v: functional.relu(v, inplace=True)),
    "mul_": edited(lambda v: v.mul_(v)),
    "add_": edited(lambda v: v.add_(1)),
    "setitem": edited(lambda v: v.__setitem__(0, 0.0)),
    "setitem by mask": edited(lambda v: v.__setitem__(v > 1, 0.0)),
    "view": through_view,
    "buffer": into_buffer,
    "buffer +=": added_to_buffer,
    "reused constant": reused_constant,
    "out": with_out,
    "item": lambda w: w * w[0].item(),
    "float": lambda w: w * float(w[0].detach()),
    "tolist": lambda w: torch.tensor(w.tolist()),
    "numpy": lambda w: torch.from_numpy(w.detach().numpy() ** 2),
    "tensor": lambda w: torch.tensor([w[0].detach(), w[1].detach()]) * w,
    "branch": lambda w: w if w[0] > 1 else -w,
    "boolean index": lambda w: w * len(w[w > 1]),
    "slice bound": lambda w: w * w[: (w[0] > 1).long()].numel(),
    "script": scripted,
    "function": Cube.apply,
}
Y = torch.tensor([0.5, 1.5], dtype=torch.float64)


def model_of(function):
    def model():
        w = pyro.sample("w", dist.Normal(torch.ones(2), 0.5).to_event(1))
        observe(dist.Normal(function(w), 1.0), Y)

    return model


@pytest.mark.parametrize("name", NOT_AFFINE)
def test_is_never_affine_and_has_the_true_loss(name):
    model = model_of(NOT_AFFINE[name])
    cvi, guide = make(model)
    report = cvi.explain()
    if name not in ("add_", "setitem"):  # whose writes are traced, and are affine
        assert report["y"].kind != "conjugate" and report["y"].reason
    cvi.step()
    q = guide.marginal("w")
    terms = torch.stack([q.log_prob(w) - log_joint(model, {"w": w}) for w in q.sample((400,))])
    assert abs(cvi.evaluate_loss() - terms.mean()) < 6 * terms.std() / 20 + 0.02


def test_a_read_names_its_place_and_spares_earlier_sites():
    def model():
        w = pyro.sample("w", dist.Normal(0.0, 1.0))
        pyro.sample("before", dist.Normal(w, 1.0), obs=Y[0])
        number = w.item()
        pyro.sample("after", dist.Normal(number, 1.0), obs=Y[1])

    _, guide, report = fit(model)
    assert [site.kind for site in report.values()] == ["conjugate", "conjugate", "sampled"]
    assert "'item'" in report["after"].reason and "test_soundness.py" in report["after"].reason
    # No gradient passes through .item(), yet the observation counts in full.
    mean, variance, _ = gaussian_posterior(torch.ones(2, 1), Y, torch.zeros(1), torch.eye(1), 1.0)
    assert_close(guide.marginal("w").mean, mean[0], atol=1e-6)
    assert_close(guide.marginal("w").variance, variance[0, 0], atol=1e-6)


def test_shapes_and_validation_are_not_reads():
    def harmless(w):
        assert w.shape == (2,) and len(w) == w.numel() == w.size(0) and w.dtype == torch.float64
        dist.Normal(w, 1.0, validate_args=True).log_prob(w)
        return w + torch.zeros_like(w) + w.new_ones(2).to(w)

    assert make(model_of(harmless))[0].explain()["y"].kind == "conjugate"


def test_a_value_kept_from_a_trace_is_an_ordinary_constant_later():
    kept = []
    make(model_of(lambda w: kept.append(w) or w))[0].explain()
    assert type(kept[-1] + 1) is torch.Tensor
    assert make(model_of(lambda w: w * kept[-1]))[0].explain()["y"].kind == "conjugate"
