"""Evaluate the terms that have no form at a batch of draws."""

import contextlib
import math
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from pyro_cvi.numerics import compact
from pyro_cvi.planning.plan import BoundPiece, Plan
from pyro_cvi.tracing.graph import Node, ancestors, replay, vectorized
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.rerun import untraced_densities

# A piece, or the name of a site that only another run of the model can evaluate.
Key = BoundPiece | str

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


class OpaqueTerms:
    def __init__(self, plan: Plan) -> None:
        self.trace, self.pieces = plan.trace, plan.opaque
        self.space = plan.trace.workspace
        self.roots = {bound: bound.node for bound in self.pieces if bound.node}
        # Transforms that mix elements are applied to the whole batch, since vmap rejects some.
        given = {node for pair in self.trace.mixed.values() for node in pair}
        nodes = ancestors(self.roots.values(), stop=given)
        self.program = [node for node in nodes if node.func is not None]
        self.vectorized = True
        # Elements computed for each draw.
        self.cost = max(1, sum(node.numel for node in self.program))
        # Whether gradients can miss a part of the dependence.
        discrete = {name for name, latent in self.trace.latents.items() if latent.states}
        jumping = (node.jumps and not node.latents <= discrete for node in self.program)
        self.jumps = self.trace.escape is not None or any(jumping)
        self.eps = max(torch.finfo(latent.dtype).eps for latent in self.trace.latents.values())

    def __call__(self, draws: Mapping[str, Tensor], seed: int | None) -> dict[Key, Tensor]:
        """At ``(S, *free_shape)`` draws, each term as ``(S, 1)`` totals, or as ``(S, R)`` rows
        without their weights if an exponent or a condition multiplies it."""
        free = {
            name: _as_model_sees(self.trace.latents[name], draw) for name, draw in draws.items()
        }
        results: dict[Key, Tensor] = {}
        with _seeded(seed, self.space.device):
            if self.pieces:
                results.update(zip(self.pieces, self.replay_batch(free), strict=True))
            if self.trace.escape:
                results.update(self.rerun_batch(free).items())
        return results

    def replay_batch(self, free: Mapping[str, Tensor]) -> list[Tensor]:
        inputs = {self.trace.sources[name]: draw for name, draw in free.items()}
        for name in self.trace.mixed.keys() & free.keys():
            results = self.trace.latents[name].constrain_with_jacobian(free[name])
            inputs.update(zip(self.trace.mixed[name], results, strict=True))

        def one_draw(*values: Tensor) -> list[Tensor]:
            return self.replay_one(dict(zip(inputs, values, strict=True)))

        if self.vectorized:
            try:
                return vectorized(one_draw, *inputs.values())
            except torch.linalg.LinAlgError:
                raise
            except RuntimeError:
                self.vectorized = False  # the loop raises the error again if it is the model's
        looped = [one_draw(*values) for values in zip(*inputs.values(), strict=True)]
        return [torch.stack(results) for results in zip(*looped, strict=True)]

    def replay_one(self, inputs: Mapping[Node, Tensor]) -> list[Tensor]:
        values, results = replay(self.program, inputs), []
        for bound, root in self.roots.items():
            rows, weight = values[root].reshape(-1).to(self.space.device), compact(bound.weight)
            rows = rows if bound.positions is None else rows[bound.positions]
            if bound.has_random_scale:
                results.append(rows.to(weight.dtype))
            elif len(weight) == 1:
                results.append(_total(rows, weight.dtype) * weight)
            else:
                results.append((rows * weight).sum(0, True))
        return results

    def rerun_batch(self, free: Mapping[str, Tensor]) -> dict[str, Tensor]:
        values = {name: self.trace.latents[name].constrain(draw) for name, draw in free.items()}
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
