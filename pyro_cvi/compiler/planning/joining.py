"""Decide which Gaussian latents share one factor of q."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence

from pyro_cvi.compiler.forms.pieces import Body, Piece
from pyro_cvi.compiler.planning.partition import Partition
from pyro_cvi.compiler.planning.plan import MAX_SAMPLED_DENSE
from pyro_cvi.tracing.latents import Latent

# From a latent's name to a key. Latents can be joined if their keys are equal and not None.
Kind = Callable[[str], Hashable]

# Beside a large latent, a sampled term is costly at each draw. Small latents stay in a dense block
# of their own only up to this many coordinates, since its curvature takes four draws for each.
_DENSE_BESIDE_LARGE = 64


class _OptionalJoins:
    """Makes the joins that only improve q, and so depend on what the block would cost.

    A group of the partition is named by its leader.
    """

    def __init__(self, partition: Partition, latents: Mapping[str, Latent], kind: Kind) -> None:
        self.partition = partition
        self.latents = latents
        self.kind = kind
        self.sizes = dict.fromkeys(latents, 0)  # the number of coordinates of each group
        for name, latent in latents.items():
            self.sizes[partition.leader(name)] += latent.size

    def groups(self, names: Iterable[str]) -> set[str]:
        """Return the groups of the named latents that have a kind, and are not local or sharded."""
        latents = (self.latents[name] for name in names if self.kind(name))
        joinable = (latent.name for latent in latents if not (latent.is_local or latent.is_sharded))
        return set(map(self.partition.leader, joinable))

    def are_few(self, groups: Collection[str]) -> bool:
        """Return whether the groups together are small enough for a sampled dense block."""
        return sum(self.sizes[leader] for leader in groups) <= MAX_SAMPLED_DENSE

    def are_layers(self, groups: Collection[str]) -> bool:
        """Return whether the small groups would take too many draws beside a large one.

        Such groups, like the layers of a network, are better joined in one diagonal block.
        """
        small = [self.sizes[leader] for leader in groups if self.sizes[leader] <= MAX_SAMPLED_DENSE]
        return len(small) < len(groups) and sum(small) > _DENSE_BESIDE_LARGE

    def largest_with_smallest(self, groups: Collection[str]) -> set[str]:
        """Return the largest group, and as many of the smallest as fit in ``MAX_SAMPLED_DENSE``.

        The small ones become the shared coordinates of a chain or an arrow.
        """
        *smaller, largest = sorted(groups, key=lambda leader: (self.sizes[leader], leader))
        chosen = {largest}
        total = 0
        for leader in smaller:
            total += self.sizes[leader]
            if total <= MAX_SAMPLED_DENSE:
                chosen.add(leader)
        return chosen

    def join(self, groups: Collection[str]) -> None:
        """Join those of the groups that are of one kind, and give each the size of them all."""
        total = sum(self.sizes[leader] for leader in groups)
        self.partition.join(groups, self.kind)
        self.sizes.update(dict.fromkeys(map(self.partition.leader, groups), total))


def _join_within_piece(
    partition: Partition, latents: Mapping[str, Latent], kind: Kind, piece: Piece
) -> None:
    """Make the joins that a piece calls for at any size, such as those within one predictor."""
    partition.join(piece.exponent_latents, kind)
    if piece.conditional:
        partition.join(piece.conditional.latents)
    if piece.body is not Body.LINEAR:
        for form in piece.body_forms():
            partition.join(form.latents, kind)
    if piece.cubature and piece.cubature.nesting:  # they are in one predictor, given the scalars
        partition.join(piece.body_latents, kind)
    elif piece.cubature:
        with_rows = (
            name
            for name in piece.body_latents
            if latents[name].is_local or latents[name].is_sharded
        )
        partition.join(with_rows, kind)


def join_latents(
    partition: Partition,
    latents: Mapping[str, Latent],
    kind: Kind,
    pieces: Sequence[Piece],
    sampled: Sequence[frozenset[str]],
    whitened: Collection[str],
) -> None:
    """Join, in ``partition``, the latents between which the pieces create a correlation.

    Those in one predictor are always joined, if they are of one kind. For those that meet only in a
    sampled term, in a cubature or as a predictor's scale, it depends on their sizes.

    :param sampled: The latents that meet in each sampled term.
    :param whitened: The latents that are held whitened, as a GP's values are.
    """
    for piece in pieces:
        _join_within_piece(partition, latents, kind, piece)
    optional = _OptionalJoins(partition, latents, kind)
    for names in sampled:
        groups = optional.groups(names)
        if optional.are_few(groups) or optional.are_layers(groups):
            optional.join(groups)
    drawn = frozenset().union(*sampled)
    for piece in pieces:
        if not (piece.cubature or piece.scales):
            continue
        # A GP keeps its dual form only alone, and a large block its structure only without draws.
        groups = optional.groups(piece.body_latents | piece.scales) - optional.groups(whitened)
        if not optional.are_few(groups):
            not_drawn = groups - optional.groups(drawn)
            if not_drawn:
                groups = not_drawn
            groups = optional.largest_with_smallest(groups)
        optional.join(groups)


def join_if_few(
    partition: Partition, latents: Mapping[str, Latent], kind: Kind, names: Iterable[str]
) -> None:
    """Join the groups of the named latents, unless that would make a large block."""
    optional = _OptionalJoins(partition, latents, kind)
    groups = optional.groups(names)
    if optional.are_few(groups):
        optional.join(groups)
