"""Run the guide, and then the model on its values, one draw at a time."""

from collections.abc import Callable, Iterator
from typing import Any

from pyro import poutine
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from torch import Tensor

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.tracing.latents import Latent, Site
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils.precision import full_precision


def sample_sites(trace: poutine.Trace) -> dict[str, Site]:
    """Return the trace's sample sites by name, without those of its plates."""
    nodes = prune_subsample_sites(trace).nodes
    return {name: site for name, site in nodes.items() if site["type"] == "sample"}


def _refuse_subsampling(trace: Any) -> None:
    """Raise if some plate of the trace has taken fewer than all of its rows."""
    for name, site in trace.nodes.items():
        if site_is_subsample(site) and len(site["value"]) != site["fn"].size:
            raise UnsupportedError(
                f"The plate '{name}' takes a subsample, but this needs the density of all the "
                "rows. Pass arguments with which the model reads them all."
            )


@full_precision
def _traces(program: Program, guide: Callable[..., Any]) -> tuple[poutine.Trace, poutine.Trace]:
    """Return a trace of the guide, and a trace of the model replayed on its values."""
    drawn = poutine.trace(guide).get_trace(*program.args, **program.kwargs)
    model = poutine.trace(poutine.replay(program.model, drawn))
    replayed = model.get_trace(*program.args, **program.kwargs)
    _refuse_subsampling(replayed)
    return drawn, replayed


def free_value(latent: Latent, value: Tensor) -> Tensor:
    """Return the unconstrained values, or the state numbers, of a latent's ``(..., *shape)``."""
    if not latent.states:
        return latent.transform(value).inv(value)
    return value.long() if latent.is_elementwise else value.argmax(-1)


def paired_traces(
    program: Program, guide: Callable[..., Any], count: int
) -> Iterator[tuple[poutine.Trace, poutine.Trace]]:
    """Return an iterator over ``count`` pairs of a guide's trace and the model's at its values.

    A program that is sharded or subsampled is refused, since its density lacks some rows.
    """
    if program.ranks.count > 1:
        raise UnsupportedError(
            f"The plate '{program.sharded_plate}' is sharded, but this needs the density of all "
            "the rows. Use a CVI without sharded_plate, in one process."
        )
    return (_traces(program, guide) for _ in range(count))
