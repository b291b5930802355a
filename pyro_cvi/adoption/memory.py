"""What the last step leaves for the next: its plan and its estimate, if they still hold."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.adoption.joint import run_of
from pyro_cvi.adoption.sites import leaves_of
from pyro_cvi.messages.estimate import Estimate
from pyro_cvi.planning.plan import Plan
from pyro_cvi.tracing.signature import Signature, signature_of
from pyro_cvi.tracing.trace import Trace


def _leaves(trace: Trace) -> list[Tensor]:
    return leaves_of(run_of(trace).readings.values())


@dataclass(frozen=True)
class _Kept:
    signature: Signature
    estimate: Estimate
    parameters: list[Tensor]  # as they were written


class Memory:
    def __init__(self) -> None:
        self.kept: _Kept | None = None
        self.seen: Signature | None = None  # of the last trace, unless that is a minibatch
        self.has_changed = False

    def plan(self, trace: Trace, options: Any) -> Plan | None:
        """Look at a new trace, and give it the kept plan if that serves."""
        kept, self.seen, self.has_changed = self.kept, None, False
        if trace.is_batch:
            return None
        seen = signature_of(trace)
        seen.structure.append(options)
        if kept is None or not kept.signature.matches(seen):
            self.seen, self.has_changed = seen.frozen(), kept is not None
            return None
        self.seen, plan = kept.signature, kept.estimate.plan
        if trace.parameters or plan.trace.parameters or trace.escape:
            return None
        # The plan's nodes are its own trace's, but the guide's sites are read from this run.
        plan.trace = replace(plan.trace, program=trace.program, random=trace.random)
        return plan

    def estimate(self, plan: Plan) -> Estimate | None:
        """The kept one, with all that it has computed, unless the user has moved a parameter."""
        if self.kept is None or self.kept.estimate.plan is not plan:
            return None
        old, new = self.kept.parameters, _leaves(plan.trace)
        unmoved = len(old) == len(new) and all(map(torch.equal, old, new))
        return self.kept.estimate if unmoved else None

    def keep(self, estimate: Estimate, is_whole: bool) -> None:
        if self.seen is None or not is_whole:
            self.kept = None
        else:
            copies = [leaf.detach().clone() for leaf in _leaves(estimate.plan.trace)]
            self.kept = _Kept(self.seen, estimate, copies)
