"""What a plan needs when the rows of one plate are spread over ranks."""

import zlib
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from pyro_cvi.compiler.planning.blocks import Block
from pyro_cvi.compiler.planning.plan import MAX_DENSE, Plan
from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.errors import ModelError, OptionError, UnsupportedError
from pyro_cvi.factors.gaussian.dense import Dense
from pyro_cvi.tracing.graph import Node, ancestors, leaves
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils.ranks.aligning import are_equal, checksum
from pyro_cvi.utils.ranks.base import Ranks

# Numbers from this size on stand for infinity, and would hide all else in a checksum.
_HUGE = 1e30


def _data_checksum(density: Node | Tensor) -> float:
    """Return a checksum of all the tensors and numbers from which a log-density is computed."""
    if not isinstance(density, Node):
        return checksum([density])
    data = leaves([(node.args, node.kwargs) for node in ancestors([density])])
    numbers = (abs(leaf) for leaf in data if isinstance(leaf, (int, float)) and abs(leaf) < _HUGE)
    return checksum([leaf.to_dense() for leaf in data if isinstance(leaf, Tensor)]) + sum(numbers)


def check_shards(trace: Trace) -> None:
    """Refuse a trace whose sites cannot be summed over the ranks.

    All that lies outside the sharded plate counts once, so it must be the same on every rank. The
    trace's ``random`` and ``scale`` are then set to values on which all ranks agree.
    """
    ranks = trace.program.ranks
    plate = trace.program.sharded_plate
    if trace.escape:
        raise UnsupportedError(
            f"The model {trace.escape}, so its sites cannot be summed over ranks. Rewrite that "
            "line with tensor operations, such as torch.where."
        )
    if not trace.sharded_sites:
        raise OptionError(
            f"sharded_plate={plate!r}, but no site is in a plate of that name. The plates are: "
            f"{', '.join(trace.plate_sizes) or 'none'}."
        )
    shared = [term for term in trace.terms if term.site not in trace.sharded_sites]
    for term in shared:
        if not isinstance(term.density, Node):
            continue
        sharded = [name for name in term.density.latents if trace.latents[name].is_sharded]
        if sharded:
            raise UnsupportedError(
                f"Site '{term.site}' is outside the sharded plate '{plate}', but reads "
                f"{listed(sharded)}, of which a rank has only its own rows. Move it into the plate."
            )
    _check_same(ranks, "sites outside the plate", ", ".join(term.site for term in shared))
    is_random = trace.random or bool(trace.rows)
    random_by_rank, scale_by_rank, *checksums = ranks.gathered(
        is_random, trace.scale, *(_data_checksum(term.density) for term in shared)
    )
    for term, checksum_by_rank in zip(shared, checksums, strict=True):
        if not are_equal(checksum_by_rank):
            raise ModelError(
                f"Site '{term.site}' is outside the sharded plate '{plate}', but its data differs "
                "between the ranks. Move it into the plate, or give it the same values on all."
            )
    trace.random = any(random_by_rank)
    trace.scale = max(scale_by_rank)


def _check_same(ranks: Ranks, what: str, text: str) -> None:
    """Raise ``UnsupportedError`` unless all ranks have the same ``text`` to describe ``what``."""
    (hash_by_rank,) = ranks.gathered(zlib.crc32(text.encode()))
    if len(set(hash_by_rank)) > 1:
        first, *others = ranks.texts(text)
        rank, other = next((rank, other) for rank, other in enumerate(others, 1) if other != first)
        raise UnsupportedError(
            f"The ranks differ in the {what}: rank 0 has {first}, and rank {rank} has {other}. "
            "Shuffle the rows before they are sharded, or fix each family with families=."
        )


def agreed_blocks(ranks: Ranks, blocks: Sequence[Block]) -> list[Block]:
    """Return the blocks with structures on which all ranks agree.

    A structure that suits only some of the shards gives way to a dense one. Raises
    ``UnsupportedError`` if that is not possible, or if the ranks differ in groups or families.
    """
    factors = "; ".join(f"{listed(block.names)}: {block.family.key}" for block in blocks)
    _check_same(ranks, "factors of q", factors)
    agreed = []
    for block in blocks:
        if block.family.has_scale_matrix and not block.is_sharded:
            pattern = None if block.pattern is None else block.pattern.tolist()
            structure_hash = zlib.crc32(f"{block.structure.key}{block.note}{pattern}".encode())
            (hash_by_rank,) = ranks.gathered(structure_hash)
            if len(set(hash_by_rank)) > 1:
                if block.size > MAX_DENSE or block.is_local:
                    raise UnsupportedError(
                        f"Each shard ties the coordinates of {listed(block.names)} together in "
                        "another way, and they are too many for a dense block. Shuffle the rows "
                        "before they are sharded, or use covariance='diagonal'."
                    )
                block = replace(block, structure=Dense, pattern=None, note="")
        agreed.append(block)
    return agreed


def _describe_handling(plan: Plan, block_index: int) -> str:
    """Return a text that says whether a block is conjugate, sampled or tied to a precision."""
    traits = ["conjugate" if plan.is_conjugate(block_index) else "not conjugate"]
    if block_index in plan.sampled_blocks:
        traits.append("sampled")
    if block_index in plan.ties:
        traits.append("tied")
    return f"{listed(plan.blocks[block_index].names)}: {', '.join(traits)}"


def agreed_plan(plan: Plan) -> Plan:
    """Check that all ranks handle each block alike, and return the plan, edited in place.

    Its ``totals`` and ``narrow`` are set from the shards of all ranks.
    """
    block_indices = range(len(plan.blocks))
    handling = "; ".join(_describe_handling(plan, index) for index in block_indices)
    _check_same(plan.ranks, "handling of the latents", handling)
    spread = [
        index
        for index, block in enumerate(plan.blocks)
        if block.is_sharded or index in plan.with_tied_sites
    ]
    sizes = plan.ranks.gathered(*(plan.blocks[index].free_size for index in spread))
    plan.totals = {index: int(sum(by_rank)) for index, by_rank in zip(spread, sizes, strict=True)}
    is_narrow = plan.ranks.gathered(*(index in plan.narrow for index in block_indices))
    plan.narrow = frozenset(index for index, by_rank in enumerate(is_narrow) if any(by_rank))
    return plan
