"""Evaluate the sites that have no recorded term, by running the model on plain tensors."""

from collections.abc import Mapping

from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.tracing.latents import Site, bare_support, is_latent, refuse_moving_support
from pyro_cvi.tracing.program import log_density
from pyro_cvi.tracing.trace import Trace


def _refuse_changing(name: str) -> UnsupportedError:
    """Return the error for a latent site that is not the same in every run of the model."""
    return UnsupportedError(
        f"Whether latent site '{name}' exists, or its shape, depends on another latent's value. "
        "Sample it in every branch with one shape, and use it only where it is needed."
    )


class _Rerun(Messenger):
    """A handler that gives the latents their values and collects the unrecorded log-densities.

    It repeats the traced subsamples, and refuses a latent that is new or has changed its shape or
    its support.
    """

    def __init__(self, trace: Trace, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.latents = trace.latents
        self.recorded = {term.site for term in trace.terms if not term.is_jacobian}
        self.rows = trace.rows
        self.unused = {
            name: value for name, value in values.items() if not self.latents[name].is_auxiliary
        }
        self.densities: dict[str, Tensor] = {}

    def _pyro_sample(self, site: Site) -> None:
        """Give a plate its traced rows, or check a latent against the trace and set its value."""
        if site_is_subsample(site) and site["name"] in self.rows:
            site["value"] = self.rows[site["name"]].clone()  # the batch that was traced
        if not is_latent(site):
            return
        name = site["name"]
        prior = site["fn"]
        if name not in self.unused or prior.shape() != self.latents[name].shape:
            raise _refuse_changing(name)
        if name not in self.recorded and not self.latents[name].states:
            traced_bounds = vars(self.latents[name].support)
            for key, bound in vars(bare_support(site)).items():
                differs = bound != traced_bounds.get(key)
                if isinstance(differs, Tensor):
                    differs = differs.any()
                if differs:
                    raise refuse_moving_support(name)
        site["value"] = self.unused.pop(name).clone()  # the model may edit it

    def _pyro_post_sample(self, site: Site) -> None:
        if not site_is_subsample(site) and site["name"] not in self.recorded:
            self.densities[site["name"]] = log_density(site)


def untraced_densities(trace: Trace, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Run the model, and return the elementwise log-density of each site with no recorded term.

    ``values`` holds the constrained value of each latent, by name.
    """
    rerun = _Rerun(trace, values)
    with poutine.block(hide_types=["param"]), rerun:
        trace.program()
    if rerun.unused:
        raise _refuse_changing(next(iter(rerun.unused)))
    return rerun.densities
