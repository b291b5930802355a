"""What ``CVI.explain`` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyro_cvi.guides.family_marginals import family_name
from pyro_cvi.planning.blocks import GAUSSIAN, STUDENT
from pyro_cvi.planning.plan import Plan
from pyro_cvi.planning.reasons import listed
from pyro_cvi.tables import SiteTable


@dataclass(frozen=True)
class SiteReport:
    role: str  # "latent", "observed", "factor" or "deterministic"
    kind: str  # of its log-density: "conjugate", "quadrature", "sampled", "laplace" or "delta"
    reason: str  # why it is not conjugate; empty if it is
    family: str | None = None
    structure: str | None = None  # "dense", "dual", "blocks", "chain", "arrow" or "diagonal"
    block: tuple[str, ...] = ()  # the latents that share its factor, itself included
    note: str = ""  # why correlations were dropped, or why it is not adopted
    adopted: bool | None = None  # of a latent: whether CVI updates its q, and not ``optim``


class Report(SiteTable[SiteReport]):
    header = ("site", "role", "kind", "family", "structure", "reason")

    def _rows(self) -> Iterator[Sequence[str]]:
        for name, site in self.items():
            others = [other for other in site.block if other != name]
            joint = f"with {listed(others)}" if others else ""
            structure = ", ".join(filter(None, (site.structure, joint)))
            remarks = "; ".join(filter(None, (site.reason, site.note)))
            yield name, site.role, site.kind, site.family or "", structure, remarks


def explain(plan: Plan) -> Report:
    latents = {}
    for number, block in enumerate(plan.blocks):
        ties = [
            (own, tie.precision) for own, tie in plan.ties.items() if number in (own, tie.precision)
        ]
        members = [plan.blocks[each] for each in (ties[0] if ties else [number])]
        names = tuple(name for member in members for name in member.names)
        has_structure = block.family in (GAUSSIAN, STUDENT) or block.structure == "chain"
        structure = block.structure if has_structure else None
        for latent in block.latents:
            family = family_name(latent, block)
            if ties:
                family = "Normal" + family_name(members[1].latents[0], members[1])
            latents[latent.name] = (family, structure, names, block.note, True)
    return Report(
        {
            site: SiteReport(role, *plan.handling[site], *latents.get(site, ()))
            for site, role in plan.trace.roles.items()
        }
    )
