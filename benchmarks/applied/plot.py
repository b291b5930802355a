"""Draw the posterior of one hierarchical scale under the fit, under refine and under NUTS."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.applied.contenders import by_cvi, by_nuts
from benchmarks.common import data_folder

SCALE = "sigma_beta"
DRAWS = 40_000
NUTS_ESS = 5000
DEFAULT_PATH = Path(__file__).parents[2] / "docs" / "scale.png"


def density(draws: list[float], grid: np.ndarray) -> np.ndarray:
    """Estimate a positive variable's density by Gaussian kernels that are reflected at zero."""
    x = np.asarray(draws)
    width = 1.5 * x.std() * len(x) ** -0.2
    mirrored = np.concatenate([x, -x])
    sums = np.array([np.exp(-0.5 * ((point - mirrored) / width) ** 2).sum() for point in grid])
    return sums / (len(x) * width * np.sqrt(2 * np.pi))


def figure_of(fit: list[float], refined: list[float], nuts: list[float]) -> Figure:
    grid = np.linspace(0, np.quantile(nuts, 0.9995), 500)
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(grid, density(nuts, grid), color="0.82", label="NUTS, long run (non-centred)")
    axes.plot(grid, density(fit, grid), color="#D55E00", linestyle="--", label="fit")
    axes.plot(grid, density(refined, grid), color="#0072B2", linewidth=2, label="fit, then refine")
    axes.set(
        title="Radon in Minnesota, with centred county effects",
        xlabel=f"{SCALE}: the sd of the floor's effect across counties",
        ylabel="posterior density",
        xlim=(0, grid[-1]),
        ylim=(0, None),
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.applied.plot", description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=DEFAULT_PATH)
    path = parser.parse_args().path
    data_folder()
    ours = by_cvi("radon_mn_centered", seed=0, count=DRAWS, keep=SCALE)["kept"]
    # The two spellings have one posterior, and NUTS reaches small scales only in this one.
    nuts = by_nuts("radon_mn_noncentered", target_ess=NUTS_ESS, keep=SCALE)["kept"]
    figure_of(ours["fit"], ours["refine"], nuts).savefig(path, dpi=150)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
