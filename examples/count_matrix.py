"""Gene programs in simulated counts: a negative binomial factorization, by SVI and by CVI."""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch import Tensor

from pyro_cvi import CVI

CELLS, GENES, PROGRAMS = 300, 200, 5


def model(counts: Tensor) -> None:
    programs = pyro.sample("programs", dist.Gamma(0.3, 0.3).expand([PROGRAMS, GENES]).to_event(2))
    shape = pyro.sample("shape", dist.Gamma(2.0, 0.2).expand([GENES]).to_event(1))
    with pyro.plate("cells", len(counts)):
        usage = pyro.sample("usage", dist.Gamma(0.5, 0.5).expand([PROGRAMS]).to_event(1))
        likelihood = dist.GammaPoisson(shape, shape / (usage @ programs))
        pyro.sample("counts", likelihood.to_event(1), obs=counts)


def train(
    engine: Callable[..., Any], steps: int, counts: Tensor
) -> tuple[list[float], list[float], Tensor]:
    """Run an ordinary loop, and return each step's time and loss with the fitted programs."""
    pyro.clear_param_store()
    guide = AutoNormal(model)
    optim = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.998})
    svi = engine(model, guide, optim, Trace_ELBO())
    start, seconds, losses = time.perf_counter(), [], []
    for _ in range(steps):
        losses.append(svi.step(counts))
        seconds.append(time.perf_counter() - start)
    recent = statistics.median(losses[-20:])
    print(f"{engine.__name__}: a loss of about {recent:,.0f} after {seconds[-1]:.1f} s")
    return seconds, losses, guide.median()["programs"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--svi-steps", type=int, default=1500)
    parser.add_argument("--plot", default="programs.png", help="where to save the plot")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    truth = dist.Gamma(0.3, 0.3).sample((PROGRAMS, GENES))
    mean = dist.Gamma(0.5, 0.5).sample((CELLS, PROGRAMS)) @ truth
    counts = dist.GammaPoisson(10.0, 10.0 / mean).sample()

    runs = {"SVI": train(SVI, options.svi_steps, counts), "CVI": train(CVI, 80, counts)}
    fitted = runs["CVI"][2]
    correlations, order = torch.corrcoef(torch.cat([truth, fitted]))[:PROGRAMS, PROGRAMS:].max(1)
    print(f"least correlation with the true programs: {correlations.min():.3f}")

    figure, (race, recovery) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name, (seconds, losses, _) in runs.items():
        race.plot(seconds, losses, label=name, linewidth=1)
    best = min(runs["CVI"][1])
    race.set(xlabel="seconds", ylabel="loss", ylim=(0.995 * best, 1.06 * best))
    race.legend()
    for true, found in zip(truth, fitted[order], strict=True):
        recovery.scatter(true / true.mean(), found / found.mean(), s=6)
    recovery.set(xlabel="a gene's true weight in a program", ylabel="its weight under CVI")
    figure.savefig(options.plot, dpi=120)


if __name__ == "__main__":
    main()
