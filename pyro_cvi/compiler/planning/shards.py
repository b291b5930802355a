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


def _data_checksum(density: Node | Tensor) -> float:
    if not isinstance(density, Node):
        return checksum([density])
    data = leaves([(node.args, node.kwargs) for node in ancestors([density])])
    numbers = (abs(x) for x in data if isinstance(x, (int, float)) and abs(x) < 1e30)
    return checksum([x.to_dense() for x in data if isinstance(x, Tensor)]) + sum(numbers)


def check_shards(trace: Trace) -> None:
    """All that lies outside the plate counts once, so it must be the same on every rank."""
    ranks, plate = trace.program.ranks, trace.program.sharded_plate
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
    for term in (term for term in shared if isinstance(term.density, Node)):
        assert isinstance(term.density, Node)
        if rows := [x for x in term.density.latents if trace.latents[x].is_sharded]:
            raise UnsupportedError(
                f"Site '{term.site}' is outside the sharded plate '{plate}', but reads "
                f"{listed(rows)}, of which a rank has only its own rows. Move it into the plate."
            )
    _check_same(ranks, "sites outside the plate", ", ".join(term.site for term in shared))
    random, scales, *checksums = ranks.gathered(
        trace.random or bool(trace.rows), trace.scale, *(_data_checksum(x.density) for x in shared)
    )
    for term, own in zip(shared, checksums, strict=True):
        if not are_equal(own):
            raise ModelError(
                f"Site '{term.site}' is outside the sharded plate '{plate}', but its data differs "
                "between the ranks. Move it into the plate, or give it the same values on all."
            )
    trace.random, trace.scale = any(random), max(scales)


def _check_same(ranks: Ranks, what: str, text: str) -> None:
    if len(set(ranks.gathered(zlib.crc32(text.encode()))[0])) > 1:
        first, *others = ranks.texts(text)
        rank, other = next(pair for pair in enumerate(others, 1) if pair[1] != first)
        raise UnsupportedError(
            f"The ranks differ in the {what}: rank 0 has {first}, and rank {rank} has {other}. "
            "Shuffle the rows before they are sharded, or fix each family with families=."
        )


def agreed_blocks(ranks: Ranks, blocks: Sequence[Block]) -> list[Block]:
    """A structure that suits only some of the shards gives way to a dense one."""
    _check_same(
        ranks, "factors of q", "; ".join(f"{listed(x.names)}: {x.family.key}" for x in blocks)
    )
    agreed = []
    for block in blocks:
        if block.family.has_scale_matrix and not block.is_sharded:
            pattern = None if block.pattern is None else block.pattern.tolist()
            own = zlib.crc32(f"{block.structure.key}{block.note}{pattern}".encode())
            if len(set(ranks.gathered(own)[0])) > 1:
                if block.size > MAX_DENSE or block.is_local:
                    raise UnsupportedError(
                        f"Each shard ties the coordinates of {listed(block.names)} together in "
                        "another way, and they are too many for a dense block. Shuffle the rows "
                        "before they are sharded, or use covariance='diagonal'."
                    )
                block = replace(block, structure=Dense, pattern=None, note="")
        agreed.append(block)
    return agreed


def agreed_plan(plan: Plan) -> Plan:
    """With the sizes of its blocks over all ranks."""
    kinds = [
        f"{listed(block.names)}: {'conjugate' if plan.is_conjugate(n) else 'not conjugate'}"
        + (", sampled" if n in plan.sampled_blocks else "")
        + (", tied" if n in plan.ties else "")
        for n, block in enumerate(plan.blocks)
    ]
    _check_same(plan.ranks, "handling of the latents", "; ".join(kinds))
    numbers = [
        n for n, block in enumerate(plan.blocks) if block.is_sharded or n in plan.with_tied_sites
    ]
    sizes = plan.ranks.gathered(*(plan.blocks[number].free_size for number in numbers))
    plan.totals = {number: int(sum(own)) for number, own in zip(numbers, sizes, strict=True)}
    flags = plan.ranks.gathered(*(number in plan.narrow for number in range(len(plan.blocks))))
    plan.narrow = frozenset(number for number, own in enumerate(flags) if any(own))
    return plan
