"""One step beside the same update in bare torch, and on tiny models beside ``SVI.step``."""

from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch import Tensor
from torch.distributions import constraints

from benchmarks.papers import protocol
from benchmarks.speed import bare
from benchmarks.speed.timing import medians, our_timers, report, seconds
from examples import gaussian_mixture

ROUNDS = 7
PEER = "bare torch"


def _race(work: str, peers: dict[str, Any], model: Any, args: Any, steps: int, rate: float) -> None:
    timers = {name: partial(seconds, step, steps) for name, step in peers.items()}
    timers |= our_timers(model, args, steps, rate, on_defaults=PEER not in peers)
    report(work, medians(timers, ROUNDS), next(iter(peers)))


def a7a(device: str) -> None:
    x, y = (each.float().to(device) for each in protocol.fixed_split("a7a").with_ones()[:2])
    peers = {
        PEER: bare.logistic(x, y, 5.0, 0.9, skips_zeros=True),
        f"{PEER}, dense": bare.logistic(x, y, 5.0, 0.9, skips_zeros=False),
    }
    _race("a7a", peers, protocol.logistic, (x, y, 5.0), 20, 0.9)
    assert all(abs(step() - 5418.64) < 0.05 for step in peers.values())


def classifier(kernel: Tensor, y: Tensor) -> None:
    f = pyro.sample("f", dist.MultivariateNormal(torch.zeros_like(y), scale_tril=kernel))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=f), obs=y)


def usps35(device: str) -> None:
    x, y = (each[::2] for each in protocol.all_rows("usps35"))
    root, y = protocol.kernel_root(x, 2.5, 5.0).to(device), y.to(device)
    step = bare.gaussian_process(root @ root.mT, y, 0.3)
    _race("usps35", {PEER: step}, classifier, (root, y), 10, 0.3)
    assert abs(step() - 161.669) < 0.05


def mixture(device: str) -> None:
    labels = torch.randint(10, (100_000,))
    x = (4 * torch.randn(10, 10)[labels] + torch.randn(100_000, 10)).to(device)
    chances = torch.eye(10)[labels].to(device)
    peers = {
        PEER: bare.mixture(x, chances),
        f"{PEER}, float64": bare.mixture(x.double(), chances.double()),
    }
    _race("mixture", peers, gaussian_mixture.model, (x, 10), 5, 1.0)


def coin(y: Tensor) -> None:
    fairness = pyro.sample("fairness", dist.Beta(y.new_tensor(10.0), y.new_tensor(10.0)))
    with pyro.plate("tosses", len(y)):
        pyro.sample("y", dist.Bernoulli(fairness), obs=y)


def coin_guide(y: Tensor) -> None:
    a, b = (pyro.param(name, y.new_tensor(15.0), constraints.positive) for name in "ab")
    pyro.sample("fairness", dist.Beta(a, b))


def regression(x: Tensor, y: Tensor) -> None:
    w = pyro.sample("w", dist.Normal(x.new_zeros(x.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(x @ w, 0.5), obs=y)


def tiny(device: str) -> None:
    x, y = torch.randn(10, 3, device=device), (torch.arange(10, device=device) < 6).float()
    for work, model, guide, args in (
        ("coin", coin, coin_guide, (y,)),
        ("10 rows, linear", regression, AutoNormal(regression), (x, y)),
        ("10 rows, logistic", protocol.logistic, AutoNormal(protocol.logistic), (x, y)),
    ):
        svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
        _race(work, {"SVI.step": partial(svi.step, *args)}, model, args, 200, 0.9)


def compiled(device: str) -> None:
    """``torch.compile`` on the only part of a large step that is no matrix product."""
    rule = bare.hermite(6, torch.zeros((), dtype=torch.float64, device=device))
    args = *torch.rand(3, 290_506, dtype=torch.float64, device=device), rule
    fused = partial(torch.compile(bare.logistic_sites), *args)
    print(f"compiling takes {seconds(fused):.1f} s")
    timers = {"eager": partial(bare.logistic_sites, *args), "compiled": fused}
    times = medians({name: partial(seconds, own, 5) for name, own in timers.items()}, ROUNDS)
    report("quadrature", times, "eager")
