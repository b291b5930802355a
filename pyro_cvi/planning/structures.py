"""Choose how each block's precision matrix is stored and solved."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pyro_cvi.forms.pieces import Body
from pyro_cvi.planning.grouping import Grouping
from pyro_cvi.planning.plan import GAMMA, GAUSSIAN, MAX_DENSE, MAX_SAMPLED_DENSE, Block


@dataclass
class _Pattern:
    """How the terms reach one group of latents."""

    coupling_rows: int = 0  # rows that read several of its coordinates
    sampled: bool = False
    nonconjugate: bool = False
    normal_priors: set[str] = field(default_factory=set)


def _patterns(grouping: Grouping) -> dict[str, _Pattern]:
    patterns = {grouping.leader(name): _Pattern() for name in grouping.trace.latents}
    for names in grouping.sampled_sets():
        for name in names:
            patterns[grouping.leader(name)].sampled = True
    for entry in grouping.terms:
        for piece in entry.split.pieces:
            curved = None if piece.body is Body.LINEAR else piece.predictor
            for form in filter(None, (piece.exponent, curved)):
                quadratic = form is curved and piece.body is Body.SQUARE
                slots: dict[str, int] = {}
                for part in form.parts:
                    leader = grouping.leader(part.latent)
                    slots[leader] = slots.get(leader, 0) + part.slots
                for leader, count in slots.items():
                    pattern = patterns[leader]
                    pattern.nonconjugate |= not quadratic
                    if count > 1:
                        pattern.coupling_rows += len(piece.weight)
                    elif quadratic and entry.term.site in form.latents:
                        pattern.normal_priors.add(entry.term.site)
    return patterns


def _structure(
    grouping: Grouping, names: list[str], size: int, pattern: _Pattern
) -> tuple[str, str]:
    family, covariance = grouping.family(names[0]), grouping.options.covariance
    if family == GAMMA or (covariance == "diagonal" and family == GAUSSIAN):
        return "diagonal", ""
    if size == 1 or (covariance == "full" and family == GAUSSIAN):
        return "dense", ""
    if not pattern.sampled and not pattern.coupling_rows:
        return "diagonal", ""  # and exact: no term relates two coordinates
    # The dual form keeps the rows themselves, which minibatches would pile up.
    same_rows = not (grouping.trace.random or grouping.trace.scaled or pattern.sampled)
    few_rows = pattern.coupling_rows < size and pattern.coupling_rows <= MAX_DENSE
    if family == GAUSSIAN and same_rows and few_rows and pattern.normal_priors.issuperset(names):
        return "dual", ""
    limit = MAX_SAMPLED_DENSE if pattern.sampled else MAX_DENSE
    if size <= limit:
        return "dense", ""
    return "diagonal", f"{size} coordinates are more than the {limit} of a dense block"


def choose_blocks(grouping: Grouping) -> Iterator[Block]:
    """The blocks in the order of their updates.

    Conjugate Gaussians come first: a scale fitted to weights that have not moved yet collapses.
    """
    patterns = _patterns(grouping)

    def priority(names: list[str]) -> tuple[bool, bool]:
        pattern = patterns[grouping.leader(names[0])]
        is_scale = all(grouping.trace.latents[name].is_positive for name in names)
        return is_scale, pattern.nonconjugate or pattern.sampled

    for names in sorted(grouping.groups(), key=priority):
        latents = tuple(grouping.trace.latents[name] for name in sorted(names))
        size, pattern = sum(latent.size for latent in latents), patterns[grouping.leader(names[0])]
        yield Block(latents, grouping.family(names[0]), *_structure(grouping, names, size, pattern))
