"""Sum a model's enumerated latents out exactly, as ``TraceEnum_ELBO`` does, in traceable calls.

The sites that depend on an enumerated value leave the program, and one factor takes their place.
It is a term like any other, in the latents that remain.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.packed import pack
from pyro.ops.rings import LogRing
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.program import log_density

SUM_SITE = "the sum over the enumerated sites"


def _aligned(term: Any, dims: str) -> Tensor:
    """A packed term with one axis for each of the ``dims``, of size one where it lacks that."""
    order = [term._pyro_dims.index(dim) for dim in dims if dim in term._pyro_dims]
    index = tuple(slice(None) if dim in term._pyro_dims else None for dim in dims)
    return term.permute(order)[index] if dims else term


def _joined(terms: Sequence[Any], summed: str = "") -> Any:
    """The packed sum of some packed terms, after a logsumexp over the dim ``summed``, if any."""
    dims = "".join(sorted({dim for term in terms for dim in term._pyro_dims}))
    total: Any = sum(_aligned(term, dims) for term in terms)
    if summed:
        total = total.logsumexp(dims.index(summed))
    total._pyro_dims = dims.replace(summed, "") if summed else dims
    return total


class _TraceableRing(LogRing):
    """Pyro's own ring shifts its operands in place, which no trace can follow."""

    def sumproduct(self, terms: Sequence[Any], dims: Iterable[str]) -> Any:
        """Eliminate the dims one at a time, each time the one that makes the smallest table."""
        remaining = list(terms)
        sizes = {x: n for term in terms for x, n in zip(term._pyro_dims, term.shape, strict=True)}
        pending = sorted(sizes.keys() & set(dims))

        def table_size(dim: str) -> int:
            near = {x for term in remaining if dim in term._pyro_dims for x in term._pyro_dims}
            return math.prod(sizes[other] for other in near)

        while pending:
            dim = min(pending, key=table_size)
            pending.remove(dim)
            with_dim = [term for term in remaining if dim in term._pyro_dims]
            remaining = [term for term in remaining if dim not in term._pyro_dims]
            remaining.append(_joined(with_dim, dim))
        return _joined(remaining)


class _DependentSites(Messenger):
    """Takes out of the program each site that has an axis to the left of all the plates."""

    def __init__(self, plate_nesting: int) -> None:
        super().__init__()
        self.plate_nesting = plate_nesting
        self.sites: list[Site] = []

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site) or site["value"] is None:
            return
        fn = site["fn"]
        rank = max(len(fn.batch_shape), site["value"].dim() - len(fn.event_shape))
        if rank > self.plate_nesting or "_enumerate_dim" in site["infer"]:
            site["stop"] = True
            self.sites.append(site)


def _summed_density(sites: Sequence[Site]) -> Tensor:
    """log Σ over the enumerated values of the sites' joint density, times their common scale."""
    trace = poutine.Trace()
    for site in sites:
        trace.add_node(site["name"], **site)
    trace.symbolize_dims()
    by_plates: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    dims: set[str] = set()
    for site in sites:
        # Pyro masks no enumerated site, since its probabilities then sum to one anyway.
        mask = None if "_enumerate_dim" in site["infer"] else site["mask"]
        density = log_density({**site, "scale": 1.0, "mask": mask})
        term = pack(density, site["infer"]["_dim_to_symbol"])
        frames = (frame for frame in site["cond_indep_stack"] if frame.vectorized)
        plates = frozenset(trace.plate_to_symbol[frame.name] for frame in frames)
        by_plates.setdefault(plates, []).append(term)
        dims.update(term._pyro_dims)
    summed = dims.difference(*by_plates)
    results = contract_tensor_tree(by_plates, summed, ring=_TraceableRing())
    totals = [term.sum() for terms in results.values() for term in terms]
    return torch.stack(totals).sum() * sites[0]["scale"]


def run_summed(model: Callable[[], Any], plate_nesting: int) -> dict[str, Site]:
    """Run the model with its enumerated latents summed out, and return the sites in the sum."""
    with _DependentSites(plate_nesting) as dependent, EnumMessenger(-1 - plate_nesting):
        model()
    if dependent.sites:
        pyro.factor(SUM_SITE, _summed_density(dependent.sites))
    return {site["name"]: site for site in dependent.sites}
