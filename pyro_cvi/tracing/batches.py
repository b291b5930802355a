"""Choose the subsamples that a model leaves to chance, in shuffled passes over the rows.

Each batch is as uniform as Pyro's own. But within a pass their errors cancel, so q settles far
sooner, and every local latent is visited.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cvi.tracing.latents import Site


@dataclass(frozen=True)
class Passes:
    """The rows that each plate has yet to visit in its current pass, by name and size."""

    remaining: dict[tuple[str, int], Tensor] = field(default_factory=dict)


class Batches(Messenger):
    """One step's batches. They stay the same however often that step runs the model."""

    def __init__(self, passes: Passes) -> None:
        super().__init__()
        self.passes = Passes(dict(passes.remaining))
        self.chosen: dict[tuple[str, int], Tensor] = {}

    def exact_pass(self) -> tuple[Passes, list[float]]:
        """Batches of a model's one plate, and weights with which they count each row once.

        A short last batch is filled up with copies of row 0, which one more batch subtracts.
        """
        if len(self.chosen) != 1:
            return Passes(), []
        ((key, rows),) = self.chosen.items()
        count, filling = len(rows), -key[1] % len(rows)
        copies = rows.new_zeros(filling + count if filling else 0)
        order = torch.cat([torch.arange(key[1], device=rows.device), copies])
        weights = [1.0] * ((key[1] + filling) // count) + ([-filling / count] if filling else [])
        return Passes({key: order}), weights

    def _pyro_sample(self, site: Site) -> None:
        if not site_is_subsample(site) or site["value"] is not None:
            return
        plate = site["fn"]
        if plate.subsample_size is None or not 0 < plate.subsample_size < plate.size:
            return
        key, count = (site["name"], plate.size), plate.subsample_size
        if key not in self.chosen:
            rows = self.passes.remaining.get(
                key, torch.zeros(0, dtype=torch.long, device=plate.device)
            ).to(plate.device)
            if len(rows) < count:
                fresh = torch.randperm(plate.size, device=plate.device)
                # Rows left from the last pass go to the back of this one, not twice in a batch.
                repeated = torch.isin(fresh, rows)
                rows = torch.cat([rows, fresh[~repeated], fresh[repeated]])
            self.chosen[key], self.passes.remaining[key] = rows[:count], rows[count:]
        site["value"] = self.chosen[key].clone()


class Coverage:
    """Whether a series of batches has visited every row, or has stopped finding new ones."""

    def __init__(self) -> None:
        self.unvisited: dict[str, Tensor] = {}
        self.batches = self.fruitless = 0

    def add(self, rows: Mapping[str, Tensor], sizes: Mapping[str, int]) -> None:
        self.batches, self.fruitless = self.batches + 1, self.fruitless + 1
        for name, chosen in rows.items():
            unvisited = self.unvisited.setdefault(
                name, chosen.new_ones(sizes[name], dtype=torch.bool)
            )
            self.fruitless = 0 if unvisited[chosen].any() else self.fruitless
            unvisited[chosen] = False

    @property
    def is_done(self) -> bool:
        return 2 * self.fruitless > self.batches or not any(
            rows.any() for rows in self.unvisited.values()
        )
