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


def tied_sites(readings: Mapping[str, Reading]) -> dict[str, str]:
    """The sites that use some element of a parameter that is used twice, and its name."""
    users: dict[int, list[tuple[str, Slot]]] = {}
    for name, reading in readings.items():
        for slot in reading.slots:
            users.setdefault(id(slot.source.leaf), []).append((name, slot))
    return {
        name: slot.source.name
        for own in users.values()
        if _overlap([slot for _, slot in own])
        for name, slot in own
    }


def _overlap(slots: list[Slot]) -> bool:
    parts = [slot.positions for slot in slots if slot.positions is not None]
    if len(parts) < len(slots):
        return len(slots) > 1
    positions, value = torch.cat(parts), slots[0].source.value
    marks = torch.zeros(value.numel(), dtype=torch.bool, device=positions.device)
    return int(marks.index_fill_(0, positions, True).sum()) < len(positions)


def _change(source: Source, positions: Tensor | None, values: Tensor) -> Change:
    constraint, transform = bare(source.constraint), transform_to(source.constraint)
    whole = values
    if positions is not None:
        whole = source.value.detach().to(values).reshape(-1).index_copy(0, positions, values)
    whole = whole.reshape(source.value.shape)
    free = transform.inv(whole)
    if constraint.event_dim:
        valid = torch.isclose(
            transform(free), whole, 1e-4, 1e-6 * float(whole.detach().abs().max())
        )
    else:
        valid = constraint.check(whole)
    if positions is not None and free.shape == whole.shape:
        free, valid = free.reshape(-1)[positions], valid.reshape(-1)[positions]
    else:
        positions = None
    free = free.to(source.leaf)
    if not valid.all() & free.isfinite().all():
        raise NotAdoptable(f"has its optimum outside what the parameter '{source.name}' can give")
    return source.leaf, positions, free


def changes(reading: Reading, values: Arguments) -> Iterator[Change]:
    by_leaf: dict[int, list[tuple[Slot, Tensor]]] = {}
    for argument in reading.arguments:
        wanted = argument.of(values)
        for slot in argument.slots:
            by_leaf.setdefault(id(slot.source.leaf), []).append((slot, slot.values(wanted)))
    for own in by_leaf.values():
        parts = [slot.positions for slot, _ in own if slot.positions is not None]
        yield _change(
            own[0][0].source, torch.cat(parts) if parts else None, torch.cat([x for _, x in own])
        )


@torch.no_grad()
def commit(planned: Iterable[Change]) -> None:
    """In place, since modules and optimizers hold these tensors."""
    for leaf, positions, values in planned:
        if positions is None:
            leaf.copy_(values.reshape(leaf.shape))
        else:
            leaf.put_(positions, values)
