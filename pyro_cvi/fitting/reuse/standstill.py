"""A q that is left as it is, while its objective stays the same."""

from dataclasses import dataclass

from pyro_cvi.fitting.adapter import GuideAdapter
from pyro_cvi.fitting.reuse.probe import Probe
from pyro_cvi.fitting.reuse.written import Written
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.snapshot import Snapshot


@dataclass(frozen=True)
class Standstill:
    """The loss at the guide's q, and all that is needed to see that it still holds."""

    loss: float
    written: Written
    probe: Probe
    sites: list[str]
    densities: Snapshot

    @staticmethod
    def at(
        adapter: GuideAdapter, program: Program, estimate: ElboEstimate, loss: float
    ) -> "Standstill | None":
        """The standstill at an estimate that the guide holds; None if no probe can watch it."""
        plan = estimate.plan
        probe = Probe.of(adapter.plain_programs(plan), plan)
        found = probe(program) if probe else None
        if not plan.ranks.all(found is not None) or probe is None or found is None:
            return None
        return Standstill(
            loss, Written(adapter, estimate), probe, found.names, Snapshot(found.values)
        )

    def holds(self, adapter: GuideAdapter, program: Program) -> bool:
        """Whether q and the objective are both what they were, on every rank."""
        found = self.probe(program) if self.written.is_held(adapter) else None
        if found is None or found.names != self.sites:
            return program.ranks.all(False)
        return program.ranks.all(self.densities.matches(found.values))
