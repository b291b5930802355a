"""What ``CVI.explain`` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyro_cvi.forms.pieces import Body
from pyro_cvi.guides.marginals import family_name
from pyro_cvi.planning.plan import BoundPiece, Plan
from pyro_cvi.planning.reasons import listed
from pyro_cvi.tables import SiteTable


@dataclass(frozen=True)
class SiteReport:
    role: str  # "latent", "observed", "factor" or "deterministic"
    kind: str  # how its log-density is handled: "conjugate", "quadrature" or "sampled"
    reason: str  # why it is not conjugate; empty if it is
    family: str | None = None
    structure: str | None = None  # of a Gaussian's precision: "dense", "dual" or "diagonal"
    block: tuple[str, ...] = ()  # the latents that share its factor, itself included
    note: str = ""  # why correlations were dropped, if they were


class Report(SiteTable[SiteReport]):
    header = ("site", "role", "kind", "family", "structure", "reason")

    def _rows(self) -> Iterator[Sequence[str]]:
        for name, site in self.items():
            others = [other for other in site.block if other != name]
            joint = f"with {listed(others)}" if others else ""
            structure = ", ".join(filter(None, (site.structure, joint)))
            remarks = "; ".join(filter(None, (site.reason, site.note)))
            yield name, site.role, site.kind, site.family or "", structure, remarks


def _handling(plan: Plan, site: str, pieces: Sequence[BoundPiece]) -> tuple[str, str]:
    if site in plan.sampled_reasons:
        return "sampled", plan.sampled_reasons[site]
    kernels: set[str] = set()
    exponents: set[str] = set()
    for bound in pieces:
        piece = bound.piece
        if piece.body is Body.KERNEL and piece.predictor:
            kernels |= piece.predictor.latents
        if piece.exponent:
            numbers = plan.nonconjugate_blocks(bound) & bound.exponent_blocks
            exponents |= piece.exponent.latents & {n for b in numbers for n in plan.blocks[b].names}
    if kernels:
        return "quadrature", f"not quadratic in its predictor, which is linear in {listed(kernels)}"
    if exponents:
        return "quadrature", f"exponential in {listed(exponents)}, which is integrated exactly"
    return "conjugate", ""


def explain(plan: Plan) -> Report:
    pieces: dict[str, list[BoundPiece]] = {site: [] for site in plan.trace.roles}
    for bound in plan.pieces:
        pieces[bound.site].append(bound)
    blocks = {name: block for block in plan.blocks for name in block.names}
    entries = {}
    for site, role in plan.trace.roles.items():
        kind, reason = _handling(plan, site, pieces[site])
        if block := blocks.get(site):
            family = family_name(plan.trace.latents[site], block)
            structure = block.structure if block.family == "gaussian" else None
            entries[site] = SiteReport(
                role, kind, reason, family, structure, block.names, block.note
            )
        else:
            entries[site] = SiteReport(role, kind, reason)
    return Report(entries)
