"""Draws in ArviZ's form."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.errors import MissingPackageError
from pyro_cvi.posterior.diagnostics.draws import paired_traces, sample_sites
from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.program import Program, log_density
from pyro_cvi.tracing.trace import role_of
from pyro_cvi.utils.numerics import broadcast_shapes

CHAINS, DRAWS = 4, 250  # all independent; ArviZ's summaries expect several chains


def _entries(site: Site) -> Iterator[tuple[str, Tensor]]:
    """What one site adds to each group."""
    fn, value, mask = site["fn"], site["value"], site["mask"]
    role = role_of(site) if site["is_observed"] else "latent"
    if role in ("latent", "deterministic"):
        yield "posterior", value
    if role != "observed":
        return
    # Leave-one-out needs each row's own density, and no row that the model leaves out.
    density = log_density(site | {"scale": 1.0, "mask": None})
    shape = broadcast_shapes(density.shape, getattr(mask, "shape", ()))
    if mask is not False:
        is_masked = isinstance(mask, Tensor)
        yield "log_likelihood", density.expand(shape)[mask.expand(shape)] if is_masked else density
    try:
        yield "posterior_predictive", fn.expand(density.shape).sample()
    except NotImplementedError:
        return  # a distribution of the user's may have only a density


@torch.no_grad()
def to_arviz(program: Program, guide: Callable[..., Any]) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise MissingPackageError("to_arviz needs ArviZ. Run: pip install arviz") from error
    found: dict[str, Any] = collections.defaultdict(lambda: collections.defaultdict(list))
    for _, replayed in paired_traces(program, guide, CHAINS * DRAWS):
        sites = sample_sites(replayed)
        for name, site in sites.items():
            for group, value in _entries(site):
                found[group][name].append(value.cpu())
    groups: Any = {
        group: {
            name: torch.stack(x).unflatten(0, (CHAINS, DRAWS)).numpy() for name, x in own.items()
        }
        for group, own in found.items()
    }
    observed = found.get("log_likelihood", ())
    groups["observed_data"] = {name: sites[name]["value"].cpu().numpy() for name in observed}
    return arviz.from_dict(**groups) if arviz.__version__[0] == "0" else arviz.from_dict(groups)
