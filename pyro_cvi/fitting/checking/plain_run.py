"""Run the program as SVI would, on plain tensors and with each distribution's own density."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import sum_rightmost
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cvi.fitting.checking.graphs import repeating
from pyro_cvi.tracing.latents import Site, is_latent
from pyro_cvi.tracing.missing import with_valid_value
from pyro_cvi.tracing.mixtures import component_name, learned_mixture
from pyro_cvi.tracing.primitives import pick
from pyro_cvi.tracing.program import log_density
from pyro_cvi.tracing.state_space import joint_log_prob, states_name
from pyro_cvi.tracing.symbolic import concrete
from pyro_cvi.tracing.tape import Tape
from pyro_cvi.tracing.trace import GUIDED, Trace, symbolic_source


class _PlainRun(Messenger):
    """Sets each latent to its value at a point, and collects the log-densities of some sites.

    With a ``tape``, discrete latents are symbolic, so that selections by them can be deferred.
    """

    def __init__(
        self, trace: Trace, point: Mapping[str, Tensor], sites: Collection[str], tape: Tape | None
    ) -> None:
        super().__init__()
        self.latents = trace.latents
        self.point = point
        self.sites = sites
        self.tape = tape
        self.densities: dict[str, Tensor] = {}

    def _pyro_sample(self, site: Site) -> None:
        if not is_latent(site):
            return
        latent = self.latents[site["name"]]
        free = self.point[site["name"]]
        if latent.states and self.tape:
            site["value"] = latent.constrain(symbolic_source(latent, free, self.tape))
        else:
            site["value"] = latent.constrain(free).clone()  # the model may edit it

    def _pyro_post_sample(self, site: Site) -> None:
        if site["name"] in self.sites and not (site_is_subsample(site) or GUIDED in site["infer"]):
            site = with_valid_value(site)
            density = log_density(site, functools.partial(self.log_prob, site))
            self.densities[site["name"]] = concrete(density)

    def log_prob(self, site: Site, fn: Any, value: Tensor) -> Tensor:
        """Return the value's log-density, jointly with any hidden latent that q holds.

        Such a latent is one that the distribution would sum out: the states of a state-space model,
        or the component of a mixture.
        """
        states = self.point.get(states_name(site["name"]))
        if states is not None:
            return joint_log_prob(fn, value, states, lambda part, x: part.log_prob(x))
        component = self.point.get(component_name(site["name"]))
        if component is None:
            return fn.log_prob(value)
        mixture = learned_mixture(site)
        event_rank = len(mixture.event_shape)
        table = mixture.component_distribution.log_prob(value.unsqueeze(-1 - event_rank))
        joint = pick(table + mixture.mixture_distribution.logits, component)
        return sum_rightmost(joint, len(fn.event_shape) - event_rank)


def plain_densities(
    trace: Trace, point: Mapping[str, Tensor], sites: Collection[str], defers: bool
) -> dict[str, Tensor]:
    """Return the elementwise log-densities of some sites, on the random numbers of the traced run.

    With ``defers``, a large selection by a discrete latent is computed only if those sites need it.
    """
    run = _PlainRun(trace, point, sites, Tape() if defers else None)
    try:
        with repeating(trace.seeds), poutine.block(), torch.enable_grad(), run:
            trace.program()
    finally:
        if run.tape:
            run.tape.close()
    return run.densities
