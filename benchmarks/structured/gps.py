"""GPs whose likelihood is not log-concave, beside a long SVI run in whitened coordinates."""

import time
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_mean
from torch import Tensor

from benchmarks.structured.models import timed_fit

ROWS, STEPS, PARTICLES = 100, 10_000, 32


def _values(name: str, root: Tensor) -> Tensor:
    f = pyro.sample(name, dist.Normal(torch.zeros(ROWS), 1.0).to_event(1)) @ root.mT
    return f.squeeze(-2) if f.dim() > 1 else f


def student(root: Tensor, y: Tensor) -> None:
    f = _values("f", root)
    with pyro.plate("rows", ROWS):
        pyro.sample("y", dist.StudentT(4.0, f, 0.2), obs=y)


def heteroscedastic(root: Tensor, y: Tensor) -> None:
    f, g = _values("f", root), _values("g", root)
    with pyro.plate("rows", ROWS):
        pyro.sample("y", dist.Normal(f, g.exp()), obs=y)


def _judged(model: Any, guide: Any, *arguments: Tensor) -> str:
    elbo = Trace_ELBO(10_000, max_plate_nesting=1, vectorize_particles=True)
    with torch.no_grad():
        losses = torch.tensor([elbo.loss(model, guide, *arguments) for _ in range(10)])
    return f"{losses.mean():.3f} ± {losses.std() / 10**0.5:.3f}"


def main() -> None:
    pyro.set_rng_seed(0)
    torch.set_default_dtype(torch.float64)
    x = 6 * torch.rand(ROWS)
    root = torch.linalg.cholesky(2 * (-((x[:, None] - x) ** 2) / 2).exp() + 1e-6 * torch.eye(ROWS))
    outliers = 8 * torch.randn(ROWS) * (torch.arange(ROWS) < ROWS // 20)
    noises = {
        student: 0.2 * torch.randn(ROWS) + outliers,
        heteroscedastic: (x.cos() - 1).exp() * torch.randn(ROWS),
    }
    for model, noise in noises.items():
        arguments = root, 2 * x.sin() + noise
        result, own, seconds = timed_fit(model, *arguments)
        print(f"{model.__name__}: {result}")
        print(f"  CVI: {seconds:.2f} s, judged {_judged(model, own, *arguments)}")
        for rate in (0.03, 0.01, 0.003):
            pyro.clear_param_store()
            guide, start = AutoMultivariateNormal(model, init_to_mean), time.perf_counter()
            optim = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.01 ** (1 / STEPS)})
            svi = SVI(
                model,
                guide,
                optim,
                Trace_ELBO(PARTICLES, max_plate_nesting=1, vectorize_particles=True),
            )
            with pyro.validation_enabled(False):
                for _ in range(STEPS):
                    svi.step(*arguments)
            seconds = time.perf_counter() - start
            print(
                f"  SVI from {rate}: {seconds:.0f} s, judged {_judged(model, guide, *arguments)}",
                flush=True,
            )
    torch.set_default_dtype(torch.float32)
