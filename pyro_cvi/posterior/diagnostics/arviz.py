"""Collect draws from a fitted guide in the form that ArviZ reads."""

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

CHAINS = 4  # all draws are independent, but ArviZ's summaries expect several chains
DRAWS = 250  # in each chain; every draw costs one run of the guide and one of the model


def _entries(site: Site) -> Iterator[tuple[str, Tensor]]:
    """Yield the name of each ArviZ group to which one run's site adds, with the value it adds."""
    fn, value, mask = site["fn"], site["value"], site["mask"]
    role = role_of(site) if site["is_observed"] else "latent"
    if role in ("latent", "deterministic"):
        yield "posterior", value
    if role != "observed":
        return
    # Leave-one-out needs each row's own density, and no row that the model leaves out.
    density = log_density(site | {"scale": 1.0, "mask": None})
    shape = broadcast_shapes(density.shape, getattr(mask, "shape", ()))
    if isinstance(mask, Tensor):
        yield "log_likelihood", density.expand(shape)[mask.expand(shape)]
    elif mask is not False:
        yield "log_likelihood", density
    try:
        yield "posterior_predictive", fn.expand(density.shape).sample()
    except NotImplementedError:
        return  # a distribution of the user's may have only a density


@torch.no_grad()
def to_arviz(program: Program, guide: Callable[..., Any]) -> Any:
    """Return ArviZ's data for the guide's draws, with the leading axes ``(CHAINS, DRAWS)``.

    Its groups are the posterior, the log-likelihood, the posterior predictive and the observations.
    """
    try:
        import arviz
    except ImportError as error:
        raise MissingPackageError("to_arviz needs ArviZ. Run: pip install arviz") from error
    # The list of draws, by group and then by site.
    draws: dict[str, Any] = collections.defaultdict(lambda: collections.defaultdict(list))
    for _, replayed in paired_traces(program, guide, CHAINS * DRAWS):
        sites = sample_sites(replayed)
        for name, site in sites.items():
            for group, value in _entries(site):
                draws[group][name].append(value.cpu())
    groups: Any = {}
    for group, by_site in draws.items():
        groups[group] = {
            name: torch.stack(values).unflatten(0, (CHAINS, DRAWS)).numpy()
            for name, values in by_site.items()
        }
    observed = draws.get("log_likelihood", ())
    groups["observed_data"] = {name: sites[name]["value"].cpu().numpy() for name in observed}
    if arviz.__version__[0] == "0":  # before version 1, each group is a keyword argument
        return arviz.from_dict(**groups)
    return arviz.from_dict(groups)
