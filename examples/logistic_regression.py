"""Bayesian logistic regression on scikit-learn's breast-cancer data, by CVI and by SVI."""

import argparse
import time

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from pyro.optim import ClippedAdam
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from torch import Tensor

from pyro_cvi import CVI, AutoNatural

SMOOTHING = 100  # steps over which SVI's noisy loss is averaged


def model(x: Tensor, y: Tensor | None = None) -> None:
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    logits = intercept + x @ slopes
    pyro.deterministic("chance", logits.sigmoid())
    with pyro.plate("patients", len(x)):
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def load() -> list[Tensor]:
    """Training and held-out inputs, standardized by the training rows, and then their labels."""
    x, x_test, y, y_test = train_test_split(*load_breast_cancer(return_X_y=True), random_state=0)
    centre, spread = x.mean(0), x.std(0)
    arrays = ((x - centre) / spread, (x_test - centre) / spread, y, y_test)
    return [torch.tensor(array, dtype=torch.float32) for array in arrays]


def accuracy(guide: AutoNatural | AutoMultivariateNormal, x: Tensor, y: Tensor) -> float:
    draws = Predictive(model, guide=guide, num_samples=1000, return_sites=["chance"])(x)
    return ((draws["chance"].mean(0) > 0.5) == y).float().mean().item()


def run_svi(x: Tensor, y: Tensor, steps: int) -> tuple[AutoMultivariateNormal, Tensor, Tensor]:
    """The guide, and the seconds and loss at each step. It has the same family as CVI's."""
    guide = AutoMultivariateNormal(model)
    optimizer = ClippedAdam({"lr": 0.02, "lrd": 0.05 ** (1 / steps)})
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    start = time.perf_counter()
    history = [(svi.step(x, y), time.perf_counter() - start) for _ in range(steps)]
    losses, seconds = torch.tensor(history).T
    return guide, seconds, losses


def plot(cvi_losses: list[float], svi_losses: Tensor, path: str) -> None:
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.plot(range(1, len(svi_losses) + 1), svi_losses, color="tab:gray", lw=0.6, label="SVI")
    axes.plot(range(1, len(cvi_losses) + 1), cvi_losses, "o-", color="tab:blue", label="CVI")
    axes.axhline(cvi_losses[-1], color="tab:blue", ls=":", lw=1)
    axes.set(xscale="log", xlabel="step", ylabel="negative ELBO (nats)")
    axes.set(title="Bayesian logistic regression, breast-cancer data")
    axes.legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--svi-steps", type=int, default=5000)
    parser.add_argument("--plot", default="losses.png", help="where to save the loss curves")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    x, x_test, y, y_test = load()

    start = time.perf_counter()
    guide = AutoNatural(model)
    cvi = CVI(model, guide)
    result = cvi.fit(x, y)
    seconds = time.perf_counter() - start

    print(cvi.explain(x, y), guide.summary(), sep="\n\n", end="\n\n")
    print(f"CVI: loss {result.loss:.2f}, converged in {result.steps} steps and {seconds:.2f} s")
    print(f"     held-out accuracy {accuracy(guide, x_test, y_test):.1%}")

    svi_guide, svi_seconds, svi_losses = run_svi(x, y, options.svi_steps)
    window = min(SMOOTHING, options.svi_steps)
    smoothed = svi_losses.unfold(0, window, 1).mean(1)
    print(f"SVI: loss {smoothed[-1]:.2f} after {len(svi_losses)} steps and {svi_seconds[-1]:.2f} s")
    if len(near := (smoothed < result.loss + 1).nonzero()):
        step = int(near[0]) + window
        print(f"     within 1 nat of CVI after {step} steps and {svi_seconds[step - 1]:.2f} s")
    else:
        print("     never within 1 nat of CVI")
    print(f"     held-out accuracy {accuracy(svi_guide, x_test, y_test):.1%}")

    plot(result.losses, svi_losses, options.plot)
    print(f"\nSaved the loss curves to {options.plot}")


if __name__ == "__main__":
    main()
