"""The report for a guide of the user's, in terms of the model's sites."""

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.guides.custom.adapter import NothingToAdopt
from pyro_cvi.guides.custom.joint import Run, run_of
from pyro_cvi.guides.custom.shared import terms_reading
from pyro_cvi.guides.custom.summing import SUM_SITE
from pyro_cvi.posterior.family_marginals import family_name
from pyro_cvi.posterior.report import Report, SiteReport, explain
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.supports import POSITIVE, REAL
from pyro_cvi.tracing.trace import GUIDE_ROLE, role_of

_BY_OPTIM = "its gradient comes from the draws of sites that are left to optim"


def _why_left(name: str, reasons: Mapping[str, str], auxiliary: Iterable[str]) -> str:
    """Why a site of the model is left to the optimizer, or "" if no reason is known.

    One of the guide's ``auxiliary`` sites may speak for it, if the model's is a function of that.
    """
    explained = [site for site in auxiliary if site in reasons]
    speakers = [site for site in explained if site.startswith(name + "_")]
    speakers += [site for site in explained if site.startswith("_")]
    if speakers:
        return f"the guide's site '{speakers[0]}' {reasons[speakers[0]]}"
    return f"its site in the guide {reasons[name]}" if name in reasons else ""


def _as_adopted(
    name: str, site: SiteReport, plan: Plan, parents: Mapping[str, Set[str]]
) -> SiteReport:
    """The report of a model's latent whose value is a function of some adopted ``parents``."""
    run, first = run_of(plan.trace), min(parents[name])
    block = next(block for block in plan.blocks if first in block.names)
    reading = run.readings.get(first)
    family = family_name(plan.trace.latents[first], block)
    if reading and reading.family.is_point:
        family = "Delta"
    elif name != first and "Normal" in family and run.kinds[name] != REAL:
        family = "LogNormal" if run.kinds[name] == POSITIVE else "TransformedNormal"
    together = [other for other in plan.trace.roles if parents.get(other, set()) & {*block.names}]
    is_gaussian = reading is not None and "loc" in reading.values
    return replace(
        site,
        role="latent",
        adopted=True,
        family=family,
        structure=reading.structure.key if reading and is_gaussian else site.structure,
        block=tuple(together),
        note=site.note if reading else "not in the guide, so derived anew in each step",
    )


def _with_summed_sites(sites: Mapping[str, SiteReport], run: Run) -> dict[str, SiteReport]:
    """The reports with the sites that are within an exact sum, in place of the sum itself."""
    reports = {name: site for name, site in sites.items() if name != SUM_SITE}
    for name, site in run.summed.items():
        reports[name] = replace(sites[SUM_SITE], role=role_of(site))
        if not site["is_observed"] and name not in run.sites:
            note = "summed out exactly, as the loss does"
            reports[name] = replace(reports[name], role="latent", adopted=True, note=note)
    return reports


def explain_adopted(plan: Plan) -> Report:
    """The report for a guide of which some sites are adopted."""
    run = run_of(plan.trace)
    parents: dict[str, Set[str]] = {name: {name} for name in plan.trace.latents}
    parents.update(run.parents)
    auxiliary = [name for name in run.sites if name not in plan.trace.roles]
    symbolic = {term.site for term in plan.trace.terms if isinstance(term.density, Node)}
    symbolic.update(run.summed)
    reading_sites = terms_reading(plan.trace, [run.readings[name] for name in run.shared])
    sites = {}
    for name, site in _with_summed_sites(explain(plan), run).items():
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
            site = _as_adopted(name, site, plan, parents)
        sites[name] = site
    return Report(sites)


@torch.no_grad()
def explain_plain(program: Program, guide: Callable[..., Any], nothing: NothingToAdopt) -> Report:
    """The report for a guide that is wholly left to the optimizer."""
    with poutine.block():
        drawn = poutine.trace(guide).get_trace(*program.args, **program.kwargs)
        model = poutine.trace(poutine.replay(program.model, trace=drawn))
        nodes = prune_subsample_sites(model.get_trace(*program.args, **program.kwargs)).nodes
    auxiliary, sites = [name for name in drawn.nodes if name not in nodes], {}
    for name, node in nodes.items():
        if node["type"] == "sample" and node["is_observed"]:
            sites[name] = SiteReport(role_of(node), "sampled", _BY_OPTIM)
        elif node["type"] == "sample":
            why = nothing.refusal
            if name in nothing.reasons or not why:
                why = _why_left(name, nothing.reasons, auxiliary)
            note = "left to optim: " + (why or "the guide has nothing to adopt")
            sites[name] = SiteReport("latent", "sampled", _BY_OPTIM, note=note, adopted=False)
    return Report(sites)
