"""Decide when to record a replay of the steps, and when to trust it."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.planning.plan import Plan
from pyro_cvi.fitting.adapter import GuideAdapter
from pyro_cvi.fitting.reuse.replay import Replay, arguments_of, outline_of
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.program import Program
from pyro_cvi.utils.ranks.base import ALONE

# A recording costs about five traced steps, so it waits for this many alike. Each recording that
# fails multiplies the wait by the same number.
_PATIENCE = 8
# Where the caller holds the arguments fixed, the first few replays are probed, and then one of so
# many.
_FIRST_PROBES, _PROBE_INTERVAL = 4, 16
_SAME_LOSS = 1e-6  # relative and absolute


def _can_be_replayed(plan: Plan) -> bool:
    """Whether q stays what it is from one batch to the next, and the plan holds every term."""
    if plan.ranks is not ALONE or plan.trace.escape or plan.outside or plan.with_tied_sites:
        return False
    return not any(block.is_local for block in plan.blocks)


@torch.no_grad()
def _has_same_loss(estimate: ElboEstimate, plan: Plan) -> bool:
    """Whether the estimate's q has the same loss under the other plan."""
    with torch.random.fork_rng():
        # A copy, so that the step which follows does the same work with this check or without.
        drawn = estimate.under(estimate.plan).redrawn()
    losses = plan.ranks.attempt(lambda: (drawn.loss(), drawn.under(plan).loss()))
    return losses is not None and math.isclose(*losses, rel_tol=_SAME_LOSS, abs_tol=_SAME_LOSS)


class Replayer:
    """Watches the traced steps of one program, and takes over from them where it can."""

    def __init__(self) -> None:
        self._replay: Replay | None = None
        self._is_trusted = False  # it has given a traced step's loss on a batch of its own
        self._uses = 0
        self._traced = 0  # steps since the last replay was dropped
        self._patience = _PATIENCE
        self._last: tuple[Any, list[Any]] | None = None  # a call's outline and its arguments

    @property
    def is_ready(self) -> bool:
        return self._replay is not None and self._is_trusted

    def progress(self) -> tuple[int, int]:
        """The traced steps that count towards the next recording, and how many it needs."""
        return self._patience if self._replay else self._traced, self._patience

    def resume(self, progress: tuple[int, int] | None) -> None:
        self._traced, self._patience = progress or (0, _PATIENCE)

    def plan(self, program: Program, before_probe: Callable[[], object] | None) -> Plan | None:
        """The program's plan by a replay, or None if it must be traced.

        A caller that holds the arguments fixed need not run the program at every step. It passes
        a call that writes q to the guide, which is made before the steps that do.
        """
        replay = self._replay
        if replay is None or not self._is_trusted or outline_of(program) != replay.outline:
            return None
        self._uses += 1
        if before_probe is None or self._uses <= _FIRST_PROBES or not self._uses % _PROBE_INTERVAL:
            if before_probe:
                before_probe()
            if not replay.is_true_to(program):
                self._drop()
                return None
        return replay.plan(program)

    def observe(
        self,
        adapter: GuideAdapter,
        program: Program,
        estimate: ElboEstimate,
        analyse: Callable[[], Plan],
    ) -> None:
        """Learn from a traced step, one of many, that is about to set out from this estimate."""
        if not _can_be_replayed(estimate.plan):
            self._replay = None
            return
        outline, arguments = outline_of(program), arguments_of(program)
        last, self._last = self._last, (outline, arguments)
        if self._replay is not None:
            if outline == self._replay.outline:
                self._compare(self._replay, program, estimate)
                return
            if self._is_trusted:  # this call is the exception, as a short last batch is
                return
        self._traced += 1
        if self._traced < self._patience or last is None or last[0] != outline:
            return
        pairs = enumerate(zip(last[1], arguments, strict=True))
        positions = [n for n, (old, new) in pairs if isinstance(new, Tensor) and old is not new]
        self._drop()
        self._replay = Replay.record(adapter, program, estimate.plan, positions, analyse)

    def _compare(self, replay: Replay, program: Program, estimate: ElboEstimate) -> None:
        """Trust the replay if it agrees with a trace. A failed guard says nothing either way."""
        plan = replay.plan(program)
        if plan is None and self._is_trusted:
            return
        if plan is not None and _has_same_loss(estimate, plan):
            self._is_trusted = True
        else:
            self._drop()

    def _drop(self) -> None:
        if self._traced >= self._patience:
            self._patience *= _PATIENCE
        self._replay, self._is_trusted, self._uses, self._traced = None, False, 0, 0
