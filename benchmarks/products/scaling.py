"""The memory of a fit on a large count matrix, and how the cost of a step grows with its rows."""

import resource
import time
import warnings

import pyro
from pyro.infer.autoguide import AutoNormal

from benchmarks.common import in_fresh_process, serve
from benchmarks.products.models import negative_binomial
from pyro_cvi import CVI
from pyro_cvi.errors import ConvergenceWarning

COLUMNS, RANK = 2000, 20


def fitted(rows: int) -> dict[str, float]:
    """Fit ``rows`` × 2,000 counts. The peak is the whole process's, the simulation included."""
    pyro.set_rng_seed(0)
    model = negative_binomial(rows, COLUMNS, RANK)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = CVI(model, AutoNormal(model)).fit()
    return {
        "steps": result.steps,
        "converged": result.converged,
        "seconds": time.process_time() - start,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def main() -> None:
    print("| rows | steps | converged | time | for each entry and step | peak memory |")
    print("|---|---|---|---|---|---|")
    for rows in (1000, 10_000):
        found = in_fresh_process(__name__, rows=rows)
        each = found["seconds"] / found["steps"] / (rows * COLUMNS)
        print(
            f"| {rows:,} | {found['steps']} | {found['converged']} | {found['seconds']:.0f} s",
            f"| {1e9 * each:.0f} ns | {found['megabytes']:,.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    serve(fitted)
