"""Evaluate the terms that have no form at a batch of draws."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import IMPOSSIBLE
from pyro_cvi.compiler.planning.costs import WITH_GRADIENT
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.tracing.graph import BatchMap, Node, ancestors, replay
from pyro_cvi.tracing.graph_work import arithmetic_in
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.rerun import untraced_densities
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils import work
from pyro_cvi.utils.numerics import compact, wide_total

# A piece, or the name of a site that only another run of the model can evaluate.
Key = BlockPiece | str

# A positive draw is kept so large that this power of it does not underflow. A Gamma of small shape
# has draws that would, and the model may still multiply two of them.
_SAFE_POWER = 2.5
# For counting work: the calls for a batch of draws and for each term, the cost of a call under
# vmap, and that of one run of the program as a share of SVI's step.
_CALLS_PER_BATCH, _CALLS_PER_TERM, _UNDER_VMAP, _RERUN = 50, 5, 2.5, 0.8


@contextlib.contextmanager
def _seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Repeat the model's own randomness, and leave the global generators as they were."""
    if seed is None:
        yield
        return
    devices = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(seed)
        for cuda in devices:
            torch.cuda.default_generators[cuda.index].manual_seed(seed)
        yield


def _as_model_sees(latent: Latent, draw: Tensor) -> Tensor:
    """Return unconstrained draws in the latent's type and on its device, safe from underflow."""
    if latent.is_positive:
        draw = draw.clamp(min=math.log(torch.finfo(latent.dtype).tiny) / _SAFE_POWER)
    return draw.to(latent.device, torch.long if latent.states else latent.dtype)


def graph_inputs(trace: Trace, draws: Mapping[str, Tensor]) -> dict[Node, Tensor]:
    """Return the values from which the graph is replayed, for ``(S, *free_shape)`` draws by latent.

    Transforms that mix elements are applied here to the whole batch, since vmap rejects some.
    """
    free = {name: _as_model_sees(trace.latents[name], draw) for name, draw in draws.items()}
    inputs = {trace.sources[name]: draw for name, draw in free.items()}
    for name in trace.mixed.keys() & free.keys():
        results = trace.latents[name].constrain_with_jacobian(free[name])
        inputs.update(zip(trace.mixed[name], results, strict=True))
    return inputs


def graph_program(trace: Trace, roots: Iterable[Node]) -> list[Node]:
    """Return the calls that lead from ``graph_inputs`` to the roots, in order."""
    given = {node for pair in trace.mixed.values() for node in pair}
    return [node for node in ancestors(roots, stop=given) if node.func is not None]


class OpaqueTerms:
    """Evaluates a plan's opaque pieces, and the sites that could not be traced, at S draws.

    The pieces are found by replaying the graph on the whole batch. The untraced sites take a run of
    the model for each draw.
    """

    def __init__(self, plan: Plan) -> None:
        trace = plan.trace
        self.trace = trace
        self.pieces = plan.opaque
        self.space = trace.workspace
        self.roots = {piece: piece.node for piece in self.pieces if piece.node}
        self.program = graph_program(
            trace, (root for piece, root in self.roots.items() if not self.is_cut(piece))
        )
        self.cut_program = graph_program(
            trace, (root for piece, root in self.roots.items() if self.is_cut(piece))
        )
        self.batch_map = BatchMap()
        # The number of elements that are computed for each draw.
        self.cost = max(1, sum(node.numel for node in (*self.program, *self.cut_program)))
        nodes = [*self.program, *self.cut_program]
        self._calls = len(nodes) + _CALLS_PER_TERM * len(self.pieces)
        self._arithmetic = arithmetic_in(nodes)
        self._svi_work = plan.svi_work
        # Whether gradients can miss a part of the dependence that is to be followed. A site with a
        # cut is to follow only its gradient, even if it is untraced.
        only_cuts_are_rerun = trace.cut_sites and trace.cut_sites.issuperset(trace.untraced_sites)
        may_jump_in_rerun = trace.escape is not None and not only_cuts_are_rerun
        discrete = trace.discrete
        self.jumps = may_jump_in_rerun or any(
            node.jumps and not node.latents <= discrete for node in self.program
        )
        # The machine epsilon of the coarsest type in which the model computes.
        self.eps = max(torch.finfo(latent.dtype).eps for latent in trace.latents.values())

    def __call__(self, draws: Mapping[str, Tensor], seed: int | None) -> dict[Key, Tensor]:
        """Return each term at the ``(S, *free_shape)`` unconstrained draws of the named latents.

        A term is given as its ``(S, 1)`` weighted totals. If an exponent or a condition multiplies
        it, it is given as ``(S, R)`` rows without their weights. ``seed`` fixes the model's own
        randomness.
        """
        results: dict[Key, Tensor] = {}
        with _seeded(seed, self.space.device):
            if self.pieces:
                results.update(zip(self.pieces, self.replay_batch(draws), strict=True))
            if self.trace.escape:
                results.update(self.rerun_batch(draws).items())
        return results

    @property
    def work_per_draw(self) -> float:
        """The operations that one more draw costs, with its gradient."""
        looped = 0 if self.batch_map.is_vectorized else self._calls
        rerun = _RERUN * self._svi_work if self.trace.escape else 0.0
        return WITH_GRADIENT * (self._arithmetic + looped) + rerun

    def is_cut(self, key: Key) -> bool:
        """Return whether the term's gradient is the model's own, and not that of its value."""
        site = key if isinstance(key, str) else key.site
        return site in self.trace.cut_sites

    def replay_batch(self, draws: Mapping[str, Tensor]) -> list[Tensor]:
        """Return each opaque piece at all the draws, as ``(S, 1)`` or ``(S, R)``."""
        inputs = graph_inputs(self.trace, draws)
        count = len(next(iter(draws.values())))
        calls = self._calls * (_UNDER_VMAP if self.batch_map.is_vectorized else count)
        passes = WITH_GRADIENT if torch.is_grad_enabled() else 1
        work.add(_CALLS_PER_BATCH + (passes + 1) / 2 * calls + passes * count * self._arithmetic)

        def one_draw(*values: Tensor) -> list[Tensor]:
            return self.replay_one(dict(zip(inputs, values, strict=True)))

        return self.batch_map(one_draw, *inputs.values())

    def replay_one(self, inputs: Mapping[Node, Tensor]) -> list[Tensor]:
        """Return each opaque piece at one draw of the graph's inputs, as ``(1,)`` or ``(R,)``."""
        values = replay(self.program, inputs)
        cut_values = replay(self.cut_program, inputs, cuts=True)
        results = []
        for piece, root in self.roots.items():
            rows = cut_values[root] if self.is_cut(piece) else values[root]
            rows = rows.reshape(-1).to(self.space.device)
            weight = compact(piece.weight)
            if piece.positions is not None:
                rows = rows[piece.positions]
            if piece.has_random_scale:
                rows = rows.to(weight.dtype)
                results.append(rows.clamp(min=IMPOSSIBLE) if piece.conditions else rows)
            elif len(weight) == 1:
                results.append(wide_total(rows, weight.dtype) * weight)
            else:
                results.append((rows * weight).sum(0, True))
        return results

    def rerun_batch(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Run the model at each draw, and return the ``(S, 1)`` totals of each untraced site."""
        latents = self.trace.latents
        values = {
            name: latents[name].constrain(_as_model_sees(latents[name], draw))
            for name, draw in draws.items()
        }
        # Autograd saves copies, since these are the models that edit tensors in place.
        with torch.autograd.graph.saved_tensors_hooks(
            lambda tensor: tensor.detach().clone(), lambda tensor: tensor
        ):
            runs = [
                untraced_densities(self.trace, dict(zip(values, draw, strict=True)))
                for draw in zip(*values.values(), strict=True)
            ]
        work.add_runs(_RERUN * len(runs))
        zero = self.space.zeros()  # for a site that one branch lacks
        sites = dict.fromkeys(site for run in runs for site in run)
        return {
            site: torch.stack([run.get(site, zero).to(zero).sum() for run in runs]).unsqueeze(-1)
            for site in sites
        }
