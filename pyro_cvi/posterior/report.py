"""What ``CVI.explain`` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyro_cvi.compiler.planning.blocks import Block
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
        ``"arrow"``, ``"sparse"``, ``"iterative"``, ``"low-rank"``, ``"diagonal"``, or a GPyTorch
        model's ``"inducing"``. Of a discrete one in a Markov chain: ``"chain"``.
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
    """The ``SiteReport`` of each sample site, by name. It prints as a table."""

    header = ("site", "role", "kind", "family", "structure", "reason")

    def _rows(self) -> Iterator[Sequence[str]]:
        """Yield one row for each site, in which its structure also names the rest of its block."""
        for name, site in self.items():
            others = [other for other in site.block if other != name]
            joint = f"with {listed(others)}" if others else ""
            structure = ", ".join(filter(None, (site.structure, joint)))
            remarks = "; ".join(filter(None, (site.reason, site.note)))
            yield name, site.role, site.kind, site.family or "", structure, remarks


def _coupled_blocks(plan: Plan, block_index: int) -> list[Block]:
    """Return the blocks that form one factor of q with the block at ``block_index``.

    These are a tied Gaussian and its precision, in that order, or else the block alone.
    """
    for gaussian_index, tie in plan.ties.items():
        if block_index in (gaussian_index, tie.precision):
            return [plan.blocks[gaussian_index], plan.blocks[tie.precision]]
    return [plan.blocks[block_index]]


def explain(plan: Plan) -> Report:
    """Report how the plan handles each site, and which family and structure each latent has."""
    latent_details = {}  # the fields of a ``SiteReport`` from ``family`` on
    for block_index, block in enumerate(plan.blocks):
        members = _coupled_blocks(plan, block_index)
        names = tuple(name for member in members for name in member.names)
        has_structure = block.structure.is_markov or (
            block.family.has_scale_matrix and not block.is_point
        )
        structure = block.structure.key if has_structure else None
        for latent in block.latents:
            if len(members) == 1:
                family = family_name(latent, block)
            else:
                precision = members[1]
                family = "Normal" + family_name(precision.latents[0], precision)
            latent_details[latent.name] = (family, structure, names, block.note, True)
    return Report(
        {
            site: SiteReport(role, *plan.handling[site], *latent_details.get(site, ()))
            for site, role in plan.trace.roles.items()
        }
    )
