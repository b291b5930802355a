"""The models, and the simulated data for those that scale."""

from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.spatial import Delaunay

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]  # the columns, the responses and the groups


def is_binary(y: np.ndarray) -> bool:
    return set(np.unique(y)) <= {0, 1}


def with_intercept(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x])


def mixed_model(arrays: Arrays, is_centred: bool) -> Callable[[], None]:
    """Return a linear or a logistic model, with a random intercept for each column of groups."""
    x, y = (torch.tensor(array).float() for array in (with_intercept(arrays[0]), arrays[1]))
    groups, binary = torch.tensor(arrays[2]).long().T, is_binary(arrays[1])
    levels = (groups.amax(-1) + 1).tolist()

    def model() -> None:
        mean = x @ pyro.sample("w", dist.Normal(torch.zeros(x.shape[1]), 10.0).to_event(1))
        for number, (group, count) in enumerate(zip(groups, levels, strict=True)):
            sd = pyro.sample(f"sd_{number}", dist.HalfNormal(2.0))
            with pyro.plate(f"levels_{number}", count):
                effects = pyro.sample(
                    f"effects_{number}", dist.Normal(0.0, sd if is_centred else 1.0)
                )
            mean = mean + (effects if is_centred else sd * effects)[group]
        noise = None if binary else pyro.sample("noise", dist.HalfNormal(2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample(
                "y", dist.Bernoulli(logits=mean) if binary else dist.Normal(mean, noise), obs=y
            )

    return model


def crossed_data(rows: int) -> Arrays:
    """Return binary responses, with one level for every 50 rows crossed with one for every 200."""
    random = np.random.default_rng(1)
    x = random.normal(size=(rows, 3))
    logits, groups = 0.3 + x @ [0.5, -0.3, 0.2], []
    for levels, sd in ((rows // 50, 0.8), (rows // 200, 0.5)):
        groups.append(random.integers(levels, size=rows))
        logits += random.normal(scale=sd, size=levels)[groups[-1]]
    return x, (random.logistic(size=rows) < logits).astype(float), np.column_stack(groups)


def icar_model(areas: int) -> Callable[[], None]:
    """Return a Poisson ICAR on the Delaunay graph of random points, with its counts."""
    random = np.random.default_rng(1)
    places = random.random((areas, 2))
    corners = Delaunay(places).simplices
    sides = np.concatenate([corners[:, :2], corners[:, 1:], corners[:, ::2]])
    first, second = torch.tensor(np.unique(np.sort(sides), axis=0)).long().T
    log_risks = np.sin(9 * places[:, 0]) * np.cos(7 * places[:, 1]) / 2
    log_risks += random.normal(scale=0.1, size=areas)
    expected = random.gamma(4, 4, areas)
    cases = torch.tensor(random.poisson(expected * np.exp(log_risks))).float()
    exposure = torch.tensor(expected).float()

    def model() -> None:
        level = pyro.sample("level", dist.Normal(0.0, 5.0))
        sd = pyro.sample("sd", dist.HalfNormal(1.0))
        field = pyro.sample("field", dist.Normal(torch.zeros(areas), 100.0).to_event(1))
        roughness = (field[first] - field[second]).square().sum()
        pyro.factor("neighbours", -roughness / (2 * sd**2) - (areas - 1) * sd.log())
        pyro.factor("sum_to_zero", dist.Normal(0.0, 0.001).log_prob(field.mean()))
        with pyro.plate("areas", areas):
            pyro.sample("cases", dist.Poisson(exposure * (level + field).exp()), obs=cases)

    return model
