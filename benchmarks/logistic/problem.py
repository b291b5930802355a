"""The a1a protocol of Khan and Lin (2017), and one judge for every contender."""

import numpy as np
from numpy.typing import NDArray

from benchmarks.common import load

PRIOR_PRECISION = 2.8072
OPTIMUM = 591.733
Array = NDArray[np.floating]


def data() -> tuple[Array, Array]:
    arrays = load("a1a")
    x = np.hstack([np.ones((len(arrays["x"]), 1)), arrays["x"]])
    return x.astype(np.float32), arrays["y"].astype(np.float32)


def gap(x: Array, y: Array, mean: Array, scale_tril: Array) -> float:
    """The exact negative ELBO of N(mean, scale_tril scale_trilᵀ), less the optimum."""
    mean, root = np.asarray(mean, np.float64), np.asarray(scale_tril, np.float64)
    nodes, weights = np.polynomial.hermite_e.hermegauss(48)
    logits = (x @ mean)[:, None] + np.linalg.norm(x @ root, axis=1)[:, None] * nodes
    misfit = np.logaddexp(0, (1 - 2 * y)[:, None] * logits) @ weights / weights.sum()
    spread = PRIOR_PRECISION * (np.square(root).sum() + mean @ mean)
    log_det = len(mean) * np.log(PRIOR_PRECISION) + 2 * np.log(np.abs(np.diag(root))).sum()
    return float(misfit.sum() + (spread - len(mean) - log_det) / 2 - OPTIMUM)
