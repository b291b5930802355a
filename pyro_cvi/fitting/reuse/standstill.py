"""A q that is left as it is, while its objective stays the same."""

from dataclasses import dataclass, replace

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
    of_guide: Snapshot  # the log-densities that the probe has found
    of_model: Snapshot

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
        of_guide, of_model = found.values[: found.in_guide], found.values[found.in_guide :]
        written = Written(adapter, estimate)
        return Standstill(loss, written, probe, found.names, Snapshot(of_guide), Snapshot(of_model))

    def moved(
        self, adapter: GuideAdapter, program: Program, estimate: ElboEstimate, loss: float
    ) -> "Standstill | None":
        """The same as ``at``, for a later q under the same objective. The model need not run."""
        of_guide = self.of_guide
        if self.probe.runs_the_guide:
            found = self.probe(program, with_model=False)
            if not program.ranks.all(found is not None) or found is None:
                return None
            of_guide = Snapshot(found.values)
        return replace(self, loss=loss, written=Written(adapter, estimate), of_guide=of_guide)

    def holds(self, adapter: GuideAdapter, program: Program) -> bool:
        """Whether q and the objective are both what they were, on every rank."""
        found = self.probe(program) if self.written.is_held(adapter) else None
        if found is None or found.names != self.sites:
            return program.ranks.all(False)
        of_guide, of_model = found.values[: found.in_guide], found.values[found.in_guide :]
        return program.ranks.all(
            self.of_guide.matches(of_guide) and self.of_model.matches(of_model)
        )
