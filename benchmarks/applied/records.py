"""Each problem's data and reference moments, and the errors of draws against them."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.applied.backend import Array, Arrays
from benchmarks.common import data_folder

# These two records keep posteriordb's layout: whole-valued reals, and a label for each element.
FROM_POSTERIORDB = ("eight_schools", "gp_pois_regr")


def read(name: str) -> dict[str, Any]:
    folder = "posteriordb" if name in FROM_POSTERIORDB else "applied"
    return json.loads((data_folder() / folder / f"{name}.json").read_text())


def load_data(name: str, as_array: Callable[[Any], Array]) -> Arrays:
    """Return the data as a library's arrays, but for the sizes, which stay integers."""
    data = read(name)["data"]
    if name in FROM_POSTERIORDB:
        return {key: as_array(np.array(value, float).tolist()) for key, value in data.items()}
    return {key: x if isinstance(x, int) else as_array(x) for key, x in data.items()}


def load_reference(name: str) -> dict[str, dict[str, list[float]]]:
    """Return each quantity's "mean" and "sd", as flat lists."""
    reference = read(name)["reference"]
    if name not in FROM_POSTERIORDB:
        return reference
    grouped: dict[str, dict[str, list[float]]] = {}
    for label, element in reference.items():
        moments = grouped.setdefault(label.partition("[")[0], {"mean": [], "sd": []})
        for moment, values in moments.items():
            values.append(element[moment])
    return grouped


def worst_errors(name: str, draws: Arrays) -> dict[str, float]:
    """Return the worst error of a mean, in reference sds, and the worst relative error of an sd.

    A draw that is not finite makes the errors infinite.
    """
    errors: dict[str, list[float]] = {"mean": [], "sd": []}
    for quantity, truth in load_reference(name).items():
        own = np.asarray(draws[quantity], float).reshape(len(draws[quantity]), len(truth["sd"]))
        errors["mean"].extend((own.mean(0) - truth["mean"]) / truth["sd"])
        errors["sd"].extend(own.std(0, ddof=1) / truth["sd"] - 1)
    return {
        moment: float(np.where(np.isnan(values), np.inf, np.abs(values)).max())
        for moment, values in errors.items()
    }
