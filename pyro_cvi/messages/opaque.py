"""Evaluate the terms that have no form at a batch of draws."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.pieces import IMPOSSIBLE
from pyro_cvi.compiler.planning.plan import BlockPiece, Plan
from pyro_cvi.tracing.graph import BatchMap, Node, ancestors, replay
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.rerun import untraced_densities
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils.numerics import compact

# A piece, or the name of a site that only another run of the model can evaluate.
Key = BlockPiece | str

_SHORT_SUM = 16


def _total(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """The sum in a wider type, by way of short sums, which is quicker than widening every row."""
    if len(rows) % _SHORT_SUM:
        return rows.sum(dtype=dtype)
    return rows.reshape(-1, _SHORT_SUM).sum(-1).sum(dtype=dtype)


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
    if latent.is_positive:
        # A Gamma of small shape would underflow; products of two draws still must not.
        draw = draw.clamp(min=math.log(torch.finfo(latent.dtype).tiny) / 2.5)
    return draw.to(latent.device, torch.long if latent.states else latent.dtype)


def graph_inputs(trace: Trace, draws: Mapping[str, Tensor]) -> dict[Node, Tensor]:
    """The values from which the graph is replayed, for ``(S, *free_shape)`` draws by latent.

    Transforms that mix elements are applied here to the whole batch, since vmap rejects some.
    """
    free = {name: _as_model_sees(trace.latents[name], draw) for name, draw in draws.items()}
    inputs = {trace.sources[name]: draw for name, draw in free.items()}
    for name in trace.mixed.keys() & free.keys():
        results = trace.latents[name].constrain_with_jacobian(free[name])
        inputs.update(zip(trace.mixed[name], results, strict=True))
    return inputs


def graph_program(trace: Trace, roots: Iterable[Node]) -> list[Node]:
    """The calls that lead from ``graph_inputs`` to the roots, in order."""
    given = {node for pair in trace.mixed.values() for node in pair}
    return [node for node in ancestors(roots, stop=given) if node.func is not None]


class OpaqueTerms:
    def __init__(self, plan: Plan) -> None:
        self.trace, self.pieces = plan.trace, plan.opaque
        self.space = plan.trace.workspace
        self.roots = {bound: bound.node for bound in self.pieces if bound.node}
        self.program = graph_program(
            self.trace, (root for bound, root in self.roots.items() if not self.is_cut(bound))
        )
        self.cut_program = graph_program(
            self.trace, (root for bound, root in self.roots.items() if self.is_cut(bound))
        )
        self.batch_map = BatchMap()
        # Elements computed for each draw.
        self.cost = max(1, sum(node.numel for node in (*self.program, *self.cut_program)))
        # Whether gradients can miss a part of the dependence that is to be followed.
        discrete = self.trace.discrete
        jumping = (node.jumps and not node.latents <= discrete for node in self.program)
        is_rerun = self.trace.escape is not None and not (
            self.trace.cut_sites and self.trace.cut_sites.issuperset(self.trace.untraced_sites)
        )
        self.jumps = is_rerun or any(jumping)
        self.eps = max(torch.finfo(latent.dtype).eps for latent in self.trace.latents.values())

    def __call__(self, draws: Mapping[str, Tensor], seed: int | None) -> dict[Key, Tensor]:
        """At ``(S, *free_shape)`` draws, each term as ``(S, 1)`` totals, or as ``(S, R)`` rows
        without their weights if an exponent or a condition multiplies it."""
        results: dict[Key, Tensor] = {}
        with _seeded(seed, self.space.device):
            if self.pieces:
                results.update(zip(self.pieces, self.replay_batch(draws), strict=True))
            if self.trace.escape:
                results.update(self.rerun_batch(draws).items())
        return results

    def is_cut(self, key: Key) -> bool:
        """Whether the term's gradient is the model's own, and not that of the term's value."""
        return (key if isinstance(key, str) else key.site) in self.trace.cut_sites

    def replay_batch(self, draws: Mapping[str, Tensor]) -> list[Tensor]:
        inputs = graph_inputs(self.trace, draws)

        def one_draw(*values: Tensor) -> list[Tensor]:
            return self.replay_one(dict(zip(inputs, values, strict=True)))

        return self.batch_map(one_draw, *inputs.values())

    def replay_one(self, inputs: Mapping[Node, Tensor]) -> list[Tensor]:
        values, cut_values = (
            replay(self.program, inputs),
            replay(self.cut_program, inputs, cuts=True),
        )
        results = []
        for bound, root in self.roots.items():
            rows = (cut_values if self.is_cut(bound) else values)[root]
            rows, weight = rows.reshape(-1).to(self.space.device), compact(bound.weight)
            rows = rows if bound.positions is None else rows[bound.positions]
            if bound.has_random_scale:
                rows = rows.to(weight.dtype)
                results.append(rows.clamp(min=IMPOSSIBLE) if bound.conditions else rows)
            elif len(weight) == 1:
                results.append(_total(rows, weight.dtype) * weight)
            else:
                results.append((rows * weight).sum(0, True))
        return results

    def rerun_batch(self, draws: Mapping[str, Tensor]) -> dict[str, Tensor]:
        latents = self.trace.latents
        values = {
            name: latents[name].constrain(_as_model_sees(latents[name], draw))
            for name, draw in draws.items()
        }
        # Autograd saves copies, since these are the models that edit tensors in place.
        with torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach().clone(), lambda x: x):
            runs = [
                untraced_densities(self.trace, dict(zip(values, draw, strict=True)))
                for draw in zip(*values.values(), strict=True)
            ]
        zero = self.space.zeros()  # for a site that one branch lacks
        sites = dict.fromkeys(site for run in runs for site in run)
        return {
            site: torch.stack([run.get(site, zero).to(zero).sum() for run in runs]).unsqueeze(-1)
            for site in sites
        }
