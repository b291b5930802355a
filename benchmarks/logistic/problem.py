"""The protocol of Khan and Lin (2017), and one judge for every contender."""

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import load

PRECISIONS = {"a1a": 2.8072, "a7a": 5.0}  # of the prior
OPTIMA = {"a1a": 591.733, "a7a": 5418.641}
Array = NDArray[np.floating]


def data(name: str) -> tuple[Array, Array]:
    arrays = load(name)
    x = np.hstack([np.ones((len(arrays["x"]), 1)), arrays["x"]])
    return x.astype(np.float32), arrays["y"].astype(np.float32)


def gap(name: str, x: Array, y: Array, mean: Array, scale_tril: Array) -> float:
    """The exact negative ELBO of N(mean, scale_tril scale_trilᵀ), less the optimum."""
    mean, root = np.asarray(mean, np.float64), np.asarray(scale_tril, np.float64)
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    logits = (x @ mean)[:, None] + np.linalg.norm(x @ root, axis=1)[:, None] * nodes
    misfit = np.logaddexp(0, (1 - 2 * y)[:, None] * logits) @ weights / weights.sum()
    spread = PRECISIONS[name] * (np.square(root).sum() + mean @ mean)
    log_det = len(mean) * np.log(PRECISIONS[name]) + 2 * np.log(np.abs(np.diag(root))).sum()
    return float(misfit.sum() + (spread - len(mean) - log_det) / 2 - OPTIMA[name])
