"""Move a guide from a start that is wrong by many orders of magnitude.

A scale that is drawn from a vague prior may be thousands of times too small. Neither method leaves
such a start soon. A Newton step adds only a half to the scale's logarithm while the other latents
collapse around it, and Adam remembers its first, huge gradients for thousands of steps. A search
needs only a few runs: it shifts a scalar in strides that double, or sets a vector to zero.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from pyro_cvi.fitting.analysis import traced
from pyro_cvi.guides.custom.adapter import CustomAdapter
from pyro_cvi.guides.custom.inverses import NotAdoptable
from pyro_cvi.guides.custom.joint import run_of
from pyro_cvi.guides.custom.sites import Reading
from pyro_cvi.guides.custom.writing import changes, commit
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.program import Program

# A start is far if it loses this many nats for each element of the model's largest tensor. That is
# a residual of over a hundred standard deviations in every row.
_FAR = 1e4
_SMALLEST_MODEL = 100  # elements that any model is taken to have, which spares most a trace
_MOST_SITES, _MOST_ROUNDS = 8, 4  # each round moves the one site that gains the most
_LONGEST_STRIDE = 32.0  # in unconstrained space


def _write(reading: Reading, shift: float | None) -> None:
    """Write the site with its mean shifted from where it began, or at zero for None."""
    loc = reading.values["loc"]
    moved = torch.zeros_like(loc) if shift is None else loc + shift
    commit(list(changes(reading, reading.values | {"loc": moved})))


def _loss_after(reading: Reading, shift: float | None, evaluate: Callable[[], float]) -> float:
    """The loss that the guide would have after ``_write``; infinite if that is not valid."""
    try:
        _write(reading, shift)
        with torch.random.fork_rng():
            loss = evaluate()
    except (NotAdoptable, ValueError, torch.linalg.LinAlgError):
        loss = math.inf
    _write(reading, 0.0)
    return loss if math.isfinite(loss) else math.inf


def _search(readings: list[Reading], evaluate: Callable[[], float], enough: float) -> bool:
    """Move sites in turn until the loss is below ``enough``, and say whether any has moved."""
    loss, has_moved = _loss_after(readings[0], 0.0, evaluate), False
    for _ in range(min(_MOST_ROUNDS, len(readings))):
        tried = [
            (_loss_after(reading, shift, evaluate), position, shift)
            for position, reading in enumerate(readings)
            for shift in ((1.0, -1.0) if reading.values["loc"].numel() == 1 else (None,))
        ]
        best, position, shift = min(tried, key=lambda outcome: outcome[0])
        if not best < loss / 2:
            break
        reading, loss = readings.pop(position), best
        while shift is not None and abs(shift) < _LONGEST_STRIDE:
            further = _loss_after(reading, 2 * shift, evaluate)
            if not further < loss / 2:
                break
            loss, shift = further, 2 * shift
        _write(reading, shift)
        has_moved = True
        if loss < enough:
            break
    return has_moved


@torch.no_grad()
def move_far_start(adapter: CustomAdapter, program: Program, loss: float) -> bool:
    """If the guide's first ``loss`` shows a far start, move it. Returns whether it has moved."""
    if not loss > _FAR * _SMALLEST_MODEL:
        return False
    try:
        with torch.random.fork_rng():
            trace = traced(adapter, replace(program, is_frugal=False))
    except Exception:  # the step that follows will meet this too, and deal with it
        return False
    nodes = ancestors(term.density for term in trace.terms if isinstance(term.density, Node))
    enough = _FAR * trace.scale * max((node.numel for node in nodes), default=1)
    normals = [
        replace(reading, values={key: value.clone() for key, value in reading.values.items()})
        for reading in run_of(trace).readings.values()
        if "scale" in reading.values
    ]
    if loss < enough or not normals:
        return False
    return _search(normals[:_MOST_SITES], partial(adapter.plain.evaluate_loss, program), enough)
