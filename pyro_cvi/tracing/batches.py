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

PlateKey = tuple[str, int]  # a plate's name and its full size


@dataclass(frozen=True)
class Passes:
    """The rows that each plate has yet to visit in its current pass, by name and size."""

    remaining: dict[PlateKey, Tensor] = field(default_factory=dict)


class Batches(Messenger):
    """One step's batches. They stay the same however often that step runs the model."""

    def __init__(self, passes: Passes) -> None:
        super().__init__()
        self.passes = Passes(dict(passes.remaining))
        self.chosen: dict[PlateKey, Tensor] = {}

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

    def choose_like(self, other: "Batches") -> list[Tensor]:
        """The rows of each plate that chose some in another step, and as many as it chose then."""
        return [self._rows(key, len(rows), rows.device) for key, rows in other.chosen.items()]

    def _pyro_sample(self, site: Site) -> None:
        if not site_is_subsample(site) or site["value"] is not None:
            return
        plate = site["fn"]
        if plate.subsample_size is not None and 0 < plate.subsample_size < plate.size:
            key = site["name"], plate.size
            site["value"] = self._rows(key, plate.subsample_size, plate.device).clone()

    def _rows(self, key: PlateKey, count: int, device: torch.device | str | None) -> Tensor:
        """The ``(count,)`` rows of one plate in this step, which are the next ones of its pass."""
        if key in self.chosen and self.chosen[key].shape[0] == count:
            return self.chosen[key]
        none = torch.zeros(0, dtype=torch.long, device=device)
        rows = self.passes.remaining.get(key, none).to(device)
        if key in self.chosen:  # in advance, for a batch of another size
            rows = torch.cat([self.chosen[key], rows])
        if len(rows) < count:
            fresh = torch.randperm(key[1], device=device)
            # Rows left from the last pass go to the back of this one, not twice in a batch.
            repeated = torch.isin(fresh, rows)
            rows = torch.cat([rows, fresh[~repeated], fresh[repeated]])
        self.chosen[key] = rows[:count]
        self.passes.remaining[key] = rows[count:]
        return self.chosen[key]


class Coverage:
    """Whether a series of batches has visited every row, or has stopped finding new ones."""

    def __init__(self) -> None:
        self.unvisited: dict[str, Tensor] = {}
        self.batches = 0
        self.fruitless = 0  # the latest batches in a row that have brought no new row

    def add(self, rows: Mapping[str, Tensor], sizes: Mapping[str, int]) -> None:
        """Count one batch, given the rows and the full size of each of its subsampled plates."""
        self.batches += 1
        self.fruitless += 1
        for name, chosen in rows.items():
            unvisited = self.unvisited.setdefault(
                name, chosen.new_ones(sizes[name], dtype=torch.bool)
            )
            if unvisited[chosen].any():
                self.fruitless = 0
            unvisited[chosen] = False

    @property
    def is_done(self) -> bool:
        return 2 * self.fruitless > self.batches or not any(
            rows.any() for rows in self.unvisited.values()
        )
