"""Write the q of adopted sites into the guide's own parameters."""

from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor
from torch.distributions import transform_to

from pyro_cvi.guides.custom.inverses import NotAdoptable, Slot
from pyro_cvi.guides.custom.recording import Source
from pyro_cvi.guides.custom.sites import Arguments, Reading
from pyro_cvi.tracing.supports import bare

# An unconstrained tensor, flat positions in it or None for all, and their new values.
Change = tuple[Tensor, Tensor | None, Tensor]

# A value satisfies a constraint on whole vectors or matrices if a round trip through the transform
# gives it back. These tolerances leave room for float32.
_RELATIVE_TOLERANCE = 1e-4
_ABSOLUTE_TOLERANCE = 1e-6  # as a share of the largest element


def tied_sites(readings: Mapping[str, Reading]) -> dict[str, str]:
    """Return the sites that read a parameter of which some element is used twice, with its name."""
    uses_by_leaf: dict[int, list[tuple[str, Slot]]] = {}
    for name, reading in readings.items():
        for slot in reading.slots:
            uses_by_leaf.setdefault(id(slot.source.leaf), []).append((name, slot))
    tied = {}
    for uses in uses_by_leaf.values():
        if _overlap([slot for _, slot in uses]):
            for name, slot in uses:
                tied[name] = slot.source.name
    return tied


def _overlap(slots: list[Slot]) -> bool:
    """Return whether these slots of one parameter use any of its elements more than once."""
    parts = [slot.positions for slot in slots if slot.positions is not None]
    if len(parts) < len(slots):  # some slot has all the elements
        return len(slots) > 1
    positions = torch.cat(parts)
    value = slots[0].source.value
    marks = torch.zeros(value.numel(), dtype=torch.bool, device=positions.device)
    return int(marks.index_fill_(0, positions, True).sum()) < len(positions)


def _change(source: Source, positions: Tensor | None, values: Tensor) -> Change:
    """Return the change that gives a parameter these constrained values at its flat positions.

    Raises ``NotAdoptable`` if its constraint does not allow them.
    """
    constraint = bare(source.constraint)
    transform = transform_to(source.constraint)
    whole = values
    if positions is not None:
        whole = source.value.detach().to(values).reshape(-1).index_copy(0, positions, values)
    whole = whole.reshape(source.value.shape)
    free = transform.inv(whole)
    if constraint.event_dim:
        round_trip = transform(free)
        largest = float(whole.detach().abs().max())
        valid = torch.isclose(round_trip, whole, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE * largest)
    else:
        valid = constraint.check(whole)
    if positions is not None and free.shape == whole.shape:
        free = free.reshape(-1)[positions]
        valid = valid.reshape(-1)[positions]
    else:
        positions = None
    free = free.to(source.leaf)
    if not valid.all() & free.isfinite().all():
        raise NotAdoptable(f"has its optimum outside what the parameter '{source.name}' can give")
    return source.leaf, positions, free


def changes(reading: Reading, values: Arguments) -> Iterator[Change]:
    """Yield the change to each parameter by which a site gets these values of its arguments.

    Nothing is written, and the changes are differentiable in the values.
    """
    by_leaf: dict[int, list[tuple[Slot, Tensor]]] = {}
    for argument in reading.arguments:
        wanted = argument.of(values)
        for slot in argument.slots:
            by_leaf.setdefault(id(slot.source.leaf), []).append((slot, slot.values(wanted)))
    for writes in by_leaf.values():
        first_slot, _ = writes[0]
        parts = [slot.positions for slot, _ in writes if slot.positions is not None]
        positions = torch.cat(parts) if parts else None
        elements = torch.cat([slot_values for _, slot_values in writes])
        yield _change(first_slot.source, positions, elements)


@torch.no_grad()
def commit(planned: Iterable[Change]) -> None:
    """Write the changes in place, since modules and optimizers hold these tensors."""
    for leaf, positions, values in planned:
        if positions is None:
            leaf.copy_(values.reshape(leaf.shape))
        else:
            leaf.put_(positions, values)
