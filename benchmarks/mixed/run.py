"""One fit on one thread, in a process of its own. A tiny fit first warms up each contender."""

import resource
import time
from typing import Any

import torch

from benchmarks.common import load, serve
from benchmarks.mixed import models
from pyro_cvi import CVI, AutoNatural


def by_cvi(model: Any) -> dict[str, Any]:
    guide = AutoNatural(model)
    cvi = CVI(model, guide, progress=False)
    start = time.perf_counter()
    result = cvi.fit()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    report = cvi.explain()
    largest = max(guide.median().items(), key=lambda item: item[1].numel())[0]
    return {
        "seconds": seconds,
        "peak": peak,
        "steps": result.steps if result.converged else "not converged",
        "structure": report[largest].structure,
        "w": guide.median().get("w", torch.zeros(0)).tolist(),
    }


def by_gpboost(arrays: models.Arrays) -> dict[str, Any]:
    import gpboost

    x, y, groups = arrays
    likelihood = "bernoulli_logit" if models.is_binary(y) else "gaussian"
    start = time.perf_counter()
    peer = gpboost.GPModel(group_data=groups, likelihood=likelihood, num_parallel_threads=1)
    peer.fit(y=y.astype(float), X=models.with_intercept(x))
    return {"seconds": time.perf_counter() - start, "w": peer.get_coef().iloc[0].tolist()}


def run(contender: str, data: str, size: int = 0) -> dict[str, Any]:
    """``contender`` is "GPBoost", "centred" or "non-centred"."""
    torch.set_num_threads(1)
    tiny = models.crossed_data(1000)
    if contender == "GPBoost":
        by_gpboost(tiny)
    else:
        by_cvi(models.mixed_model(tiny, is_centred=True))
    if data == "icar":
        return by_cvi(models.icar_model(size))
    if data == "crossed":
        arrays = models.crossed_data(size)
    else:
        file = load(data)
        arrays = file["x"], file["y"], file["groups"]
    if contender == "GPBoost":
        return by_gpboost(arrays)
    return by_cvi(models.mixed_model(arrays, is_centred=contender == "centred"))


if __name__ == "__main__":
    serve(run)
