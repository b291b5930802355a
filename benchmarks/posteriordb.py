"""The worst errors over five seeds against posteriordb's reference draws, on the defaults."""

import statistics
import sys
import time

import pyro
import torch
from pyro.infer.autoguide import AutoMultivariateNormal

from benchmarks.common import data_folder
from pyro_cvi import CVI, AutoNatural
from tests import posteriordb

SEEDS = 5


def main() -> None:
    torch.set_default_dtype(torch.float32 if "--float32" in sys.argv else torch.float64)
    named = [model for model in posteriordb.MODELS if model.__name__ in sys.argv]
    for model in named or posteriordb.MODELS:
        data, reference = posteriordb.load(data_folder(), model)
        for kind in (AutoNatural, AutoMultivariateNormal):
            runs = []
            for seed in range(SEEDS):
                pyro.clear_param_store()
                pyro.set_rng_seed(seed)
                start, guide = time.perf_counter(), kind(model)
                result = CVI(model, guide, progress=False).fit(data)
                seconds = time.perf_counter() - start
                errors = posteriordb.errors_of_draws(model, guide, data, reference, 100_000)
                runs.append((*errors, result.steps, seconds))
            means, sds, steps, times = zip(*runs, strict=True)
            print(
                f"{model.__name__}, {kind.__name__}: mean {max(means):.3f} sd, sd {max(sds):.1%}, "
                f"at most {max(steps)} steps, median {statistics.median(times):.2f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
