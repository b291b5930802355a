"""Which Gaussian latents share one factor of q."""

import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence

from pyro_cvi.compiler.forms.pieces import Body, Piece
from pyro_cvi.compiler.planning.partition import Partition
from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE
from pyro_cvi.tracing.latents import Latent

Kind = Callable[[str], Hashable]

_DENSE_BESIDE_LARGE = 64


class _Optional:
    """Joins that improve q, and so are made only while the block stays affordable."""

    def __init__(self, partition: Partition, latents: Mapping[str, Latent], kind: Kind) -> None:
        self.partition, self.latents, self.kind = partition, latents, kind
        self.sizes = dict.fromkeys(latents, 0)
        for name, latent in latents.items():
            self.sizes[partition.leader(name)] += latent.size

    def groups(self, names: Iterable[str]) -> set[str]:
        own = (self.latents[name] for name in names if self.kind(name))
        joinable = (latent.name for latent in own if not (latent.is_local or latent.is_sharded))
        return set(map(self.partition.leader, joinable))

    def are_few(self, groups: Collection[str]) -> bool:
        return sum(self.sizes[leader] for leader in groups) <= MAX_SAMPLED_DENSE

    def are_layers(self, groups: Collection[str]) -> bool:
        """Whether the small ones would take too many draws to keep dense beside a large one."""
        small = [x for leader in groups if (x := self.sizes[leader]) <= MAX_SAMPLED_DENSE]
        return len(small) < len(groups) and sum(small) > _DENSE_BESIDE_LARGE

    def largest_with_smallest(self, groups: Collection[str]) -> set[str]:
        """The small ones become the shared coordinates of a chain or an arrow."""
        *smaller, largest = sorted(groups, key=lambda leader: (self.sizes[leader], leader))
        totals = itertools.accumulate(self.sizes[leader] for leader in smaller)
        return {
            largest,
            *(x for x, n in zip(smaller, totals, strict=True) if n <= MAX_SAMPLED_DENSE),
        }

    def join(self, groups: Collection[str]) -> None:
        total = sum(self.sizes[leader] for leader in groups)
        self.partition.join(groups, self.kind)
        self.sizes.update(dict.fromkeys(map(self.partition.leader, groups), total))


def join_latents(
    partition: Partition,
    latents: Mapping[str, Latent],
    kind: Kind,
    pieces: Sequence[Piece],
    sampled: Sequence[frozenset[str]],
    whitened: Collection[str],
) -> None:
    """``sampled`` has the latents that meet in each sampled term. Only those of a kind join."""
    for piece in pieces:
        partition.join(piece.exponent_latents, kind)
        partition.join(piece.conditional.latents if piece.conditional else ())
        for form in () if piece.body is Body.LINEAR else piece.body_forms():
            partition.join(form.latents, kind)
        if piece.cubature:
            own = (latents[name] for name in piece.body_latents)
            partition.join((x.name for x in own if x.is_local or x.is_sharded), kind)
    optional, drawn = _Optional(partition, latents, kind), frozenset().union(*sampled)
    for groups in map(optional.groups, sampled):
        if optional.are_few(groups) or optional.are_layers(groups):
            optional.join(groups)
    for piece in (piece for piece in pieces if piece.cubature or piece.scales):
        # A GP keeps its dual form only alone, and a large block its structure only without draws.
        groups = optional.groups(piece.body_latents | piece.scales) - optional.groups(whitened)
        if not optional.are_few(groups):
            groups = optional.largest_with_smallest(groups - optional.groups(drawn) or groups)
        optional.join(groups)
