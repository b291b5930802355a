"""Disease mapping by BYM2: smooth the noisy risks of a lattice of areas over their neighbours."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from torch import Tensor

from pyro_cvi import CVI, AutoNatural

SIDE = 40
# The typical variance of an ICAR field on this lattice: the geometric mean of the diagonal of the
# pseudo-inverse of its Laplacian. Dividing by it gives both parts of the effect a variance of one.
ICAR_VARIANCE = 0.88


def model(first: Tensor, second: Tensor, expected: Tensor, cases: Tensor) -> None:
    """Area ``first[k]`` borders on area ``second[k]``."""
    areas = len(expected)
    level = pyro.sample("level", dist.Normal(0.0, 2.0))
    sd = pyro.sample("sd", dist.HalfNormal(1.0))
    spatial_share = pyro.sample("spatial_share", dist.Beta(1.0, 1.0))

    field = pyro.sample("field", dist.Normal(torch.zeros(areas), 100.0).to_event(1))
    pyro.factor("neighbours", -0.5 * (field[..., first] - field[..., second]).square().sum(-1))
    pyro.factor("sum_to_zero", dist.Normal(0.0, 0.001).log_prob(field.mean(-1)))

    with pyro.plate("areas", areas):
        own = pyro.sample("own", dist.Normal(0.0, 1.0))
        effect = (spatial_share / ICAR_VARIANCE).sqrt() * field + (1 - spatial_share).sqrt() * own
        risk = pyro.deterministic("risk", (level + sd * effect).exp(), event_dim=0)
        pyro.sample("cases", dist.Poisson(expected * risk), obs=cases)


def lattice() -> tuple[Tensor, Tensor]:
    """Return the two areas at each border between the cells of the lattice."""
    cells = torch.arange(SIDE**2).view(SIDE, SIDE)
    first = torch.cat([cells[:-1].flatten(), cells[:, :-1].flatten()])
    return first, torch.cat([cells[1:].flatten(), cells[:, 1:].flatten()])


def true_risks() -> Tensor:
    """Return risks with two hot spots and a cold one, and a little noise for each area."""
    places = torch.cartesian_prod(*[torch.linspace(0, 1, SIDE)] * 2)
    centres = torch.tensor([[0.25, 0.3], [0.75, 0.8], [0.7, 0.25]])
    bumps = (-torch.cdist(places, centres).square() / 0.04).exp()
    return (bumps @ torch.tensor([1.0, 0.7, -0.9]) + 0.1 * torch.randn(SIDE**2)).exp()


def plot(truth: Tensor, raw: Tensor, draws: Tensor, path: str) -> None:
    figure, panels = pyplot.subplots(1, 4, figsize=(14, 3.6), layout="constrained")
    risks = {"true risk": truth, "cases / expected": raw, "fitted risk": draws.mean(0)}
    for panel, (title, values) in zip(panels, risks.items(), strict=False):
        logs = values.clamp(min=0.1).log2().view(SIDE, SIDE)
        image = panel.imshow(logs, cmap="RdBu_r", vmin=-1.6, vmax=1.6)
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=panels[:3], label="log₂ of the relative risk")
    chances = (draws > 1.5).float().mean(0).view(SIDE, SIDE)
    figure.colorbar(panels[3].imshow(chances, cmap="Greys", vmin=0, vmax=1))
    panels[3].set(title="probability of a risk above 1.5", xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="disease_map.png", help="where to save the map")
    path = parser.parse_args().plot
    pyro.set_rng_seed(0)
    truth, expected = true_risks(), dist.Gamma(4.0, 0.6).sample((SIDE**2,))
    cases = torch.poisson(expected * truth)
    data = (*lattice(), expected, cases)

    guide = AutoNatural(model)
    cvi = CVI(model, guide)
    print(cvi.fit(*data))
    print(cvi.explain(*data))

    draws = pyro.infer.Predictive(model, guide=guide, num_samples=200)(*data)["risk"].flatten(1)
    low, high = draws.quantile(torch.tensor([0.05, 0.95]), 0)
    for name, risks in (("raw", cases / expected), ("fitted", draws.mean(0))):
        print(f"error of the {name} risks: {(risks - truth).square().mean().sqrt():.2f}")
    print(
        f"true risks in their 90% intervals: {((low < truth) & (truth < high)).float().mean():.0%}"
    )
    plot(truth, cases / expected, draws, path)
    print(f"Saved the map to {path}")


if __name__ == "__main__":
    main()
