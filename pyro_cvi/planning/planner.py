"""Make the plan for one trace."""

from collections.abc import Sequence

from torch import Tensor

from pyro_cvi.errors import ModelError, OptionError
from pyro_cvi.forms.algebra import Forms
from pyro_cvi.forms.pieces import Splitter
from pyro_cvi.planning.binding import bind
from pyro_cvi.planning.grouping import Grouping
from pyro_cvi.planning.plan import Block, Options, Plan
from pyro_cvi.planning.structures import choose_blocks
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.trace import Trace


def make_plan(trace: Trace, options: Options, fixed: Sequence[Block] | None = None) -> Plan:
    """Plan the trace; with ``fixed``, for a q whose blocks are already given."""
    if not trace.latents:
        raise ModelError(
            "The model has no latent site, so there is nothing to infer. "
            "Declare the unknowns with pyro.sample, without obs=."
        )
    for name in options.families.keys() - trace.latents.keys():
        raise OptionError(
            f"families= names '{name}', which is not a latent site of the model. "
            f"The latent sites are: {', '.join(trace.latents)}."
        )
    roots = [term.density for term in trace.terms if isinstance(term.density, Node)]
    splitter = Splitter(Forms(roots, trace.workspace), kernels=options.expectation == "auto")
    grouping = Grouping(trace, splitter, options, fixed)
    blocks = list(fixed or choose_blocks(grouping))
    numbers = {name: number for number, block in enumerate(blocks) for name in block.names}
    pieces = []
    constants: dict[str, Tensor] = {}
    reasons = dict.fromkeys(trace.untraced_sites, f"the model {trace.escape}")
    for entry in grouping.terms:
        site = entry.term.site
        pieces += [bind(site, piece, blocks, numbers) for piece in entry.split.pieces]
        constants[site] = constants.get(site, 0) + entry.split.constant
        if entry.sampled_reason:
            reasons[site] = entry.sampled_reason
    return Plan(trace, blocks, pieces, constants, reasons)
