"""The report for a guide of the user's, in terms of the model's sites."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.guides.custom.adapter import NothingToAdopt
from pyro_cvi.guides.custom.joint import run_of
from pyro_cvi.guides.custom.shared import terms_reading
from pyro_cvi.posterior.family_marginals import family_name
from pyro_cvi.posterior.report import Report, SiteReport, explain
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.supports import POSITIVE, REAL
from pyro_cvi.tracing.trace import GUIDE_ROLE, role_of

_BY_OPTIM = "its gradient comes from the draws of sites that are left to optim"


def _why_left(name: str, reasons: Mapping[str, str], others: Iterable[str]) -> str:
    """An auxiliary site of the guide speaks for the model's, which is a function of it."""
    own = next((x for x in others if x in reasons and x.startswith(name + "_")), None)
    own = own or next((x for x in others if x in reasons and x.startswith("_")), name)
    subject = "its site in the guide" if own == name else f"the guide's site '{own}'"
    return f"{subject} {reasons[own]}" if own in reasons else ""


def explain_adopted(plan: Plan) -> Report:
    run, sites = run_of(plan.trace), {}
    blocks = {name: block for block in plan.blocks for name in block.names}
    parents = {name: {name} for name in blocks} | {n: set(x) for n, x in run.parents.items()}
    auxiliary = [name for name in run.sites if name not in plan.trace.roles]
    symbolic = {term.site for term in plan.trace.terms if isinstance(term.density, Node)}
    reading_sites = terms_reading(plan.trace, [run.readings[name] for name in run.shared])
    for name, site in explain(plan).items():
        if site.role == GUIDE_ROLE:
            continue
        if name in reading_sites:
            site = replace(site, kind="sampled", reason="it reads the guide's parameters directly")
        elif run.draws and name not in symbolic and site.role != "deterministic":
            site = replace(site, kind="sampled", reason=site.reason or _BY_OPTIM)
        if name in run.loose:
            note = "left to optim: " + _why_left(name, run.loose, auxiliary)
            site = replace(site, role="latent", adopted=False, note=note)
        elif name in parents:
            block = blocks[first := min(parents[name])]
            reading = run.readings.get(first)
            family = family_name(plan.trace.latents[first], block)
            if reading and "value" in reading.values:
                family = "Delta"
            elif name != first and "Normal" in family and run.kinds[name] != REAL:
                family = "LogNormal" if run.kinds[name] == POSITIVE else "TransformedNormal"
            together = (x for x in plan.trace.roles if parents.get(x, set()) & {*block.names})
            site = replace(
                site,
                role="latent",
                adopted=True,
                family=family,
                structure=reading.structure.key
                if reading and "loc" in reading.values
                else site.structure,
                block=tuple(together),
                note=site.note if reading else "not in the guide, so derived anew in each step",
            )
        sites[name] = site
    return Report(sites)


@torch.no_grad()
def explain_plain(program: Program, guide: Callable[..., Any], nothing: NothingToAdopt) -> Report:
    with poutine.block():
        drawn = poutine.trace(guide).get_trace(*program.args, **program.kwargs)
        model = poutine.trace(poutine.replay(program.model, trace=drawn))
        nodes = prune_subsample_sites(model.get_trace(*program.args, **program.kwargs)).nodes
    auxiliary, sites = [name for name in drawn.nodes if name not in nodes], {}
    for name, node in nodes.items():
        if node["type"] == "sample" and node["is_observed"]:
            sites[name] = SiteReport(role_of(node), "sampled", _BY_OPTIM)
        elif node["type"] == "sample":
            why = nothing.refusal or _why_left(name, nothing.reasons, auxiliary)
            note = "left to optim: " + (why or "the guide has nothing to adopt")
            sites[name] = SiteReport("latent", "sampled", _BY_OPTIM, note=note, adopted=False)
    return Report(sites)
