"""What ``CVI.explain`` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.compiler.planning.reasons import listed
from pyro_cvi.posterior.family_marginals import family_name
from pyro_cvi.utils.tables import SiteTable


@dataclass(frozen=True)
class SiteReport:
    """What ``explain(...)[name]`` is, for every sample site.

    :ivar role: ``"latent"``, ``"observed"``, ``"factor"`` or ``"deterministic"``.
    :ivar kind: How its log-density is handled: ``"conjugate"``, ``"quadrature"``, ``"sampled"``,
        ``"laplace"`` or ``"delta"``.
    :ivar reason: Why it is not conjugate; empty if it is.
    :ivar family: Of a latent: the name of its q's class, or ``"LogNormal"`` or
        ``"TransformedNormal"`` for a constrained Gaussian. Both halves of a joint family give its
        name: ``"NormalGamma"``, ``"NormalInverseGamma"`` or ``"NormalWishart"``.
    :ivar structure: Of a Gaussian latent: ``"dense"``, ``"dual"``, ``"blocks"``, ``"chain"``,
        ``"arrow"``, ``"diagonal"``, your guide's ``"low-rank"``, or a GPyTorch model's
        ``"inducing"``. Of a discrete one in a Markov chain: ``"chain"``.
    :ivar block: The names of the latents that share its factor of q, its own included.
    :ivar note: Why correlations were dropped, or why the site is not adopted.
    :ivar adopted: Of a latent: whether CVI updates its q, and not ``optim``.
    """

    role: str
    kind: str
    reason: str
    family: str | None = None
    structure: str | None = None
    block: tuple[str, ...] = ()
    note: str = ""
    adopted: bool | None = None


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
        has_structure = block.structure.is_markov or (
            block.family.has_scale_matrix and not block.is_point
        )
        structure = block.structure.key if has_structure else None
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
