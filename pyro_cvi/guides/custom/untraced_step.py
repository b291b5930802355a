"""Step a large diagonal Gaussian from one plain run of the program, at about SVI's cost.

Once the analysis has found that little but an opaque term acts on q, tracing has nothing to add.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_cvi.fitting.hyperparameters.learner import apply_optim
from pyro_cvi.fitting.updates.normalized import AdaptiveDiagonalStep
from pyro_cvi.fitting.updates.state import StepState
from pyro_cvi.guides.custom.inverses import NotAdoptable
from pyro_cvi.guides.custom.joint import AdoptionDecisions, Joint, run_of
from pyro_cvi.guides.custom.sites import leaves_of
from pyro_cvi.guides.custom.writing import changes, commit, tied_sites
from pyro_cvi.messages.estimate import ElboEstimate
from pyro_cvi.tracing.latents import Site
from pyro_cvi.tracing.parameters import leaf_of
from pyro_cvi.tracing.program import Program, log_density
from pyro_cvi.tracing.trace import DECLARED, GUIDED


class _Draws(Messenger):
    """Takes the tracer's place."""

    def __init__(self, joint: Joint, mirrored: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.joint, self.mirrored = joint, mirrored
        self.noises: dict[str, Tensor] = {}
        self.values: dict[str, Tensor] = {}
        self.densities: list[Tensor] = []
        self.leaves: dict[int, Tensor] = {}

    def _pyro_post_param(self, site: Site) -> None:
        if (leaf := leaf_of(site)) is not None:
            self.leaves[id(leaf)] = leaf

    def _pyro_sample(self, site: Site) -> None:
        name = site["name"]
        if DECLARED in site["infer"] and site["value"] is None:
            reading = self.joint.latest.readings.get(name)
            if (
                not reading
                or "scale" not in reading.values
                or not site["infer"][DECLARED][0].is_real
            ):
                raise NotAdoptable(name)
            loc, scale = reading.values["loc"], reading.values["scale"]
            last = self.mirrored.get(name)
            self.noises[name] = (
                torch.randn_like(loc) if last is None or last.shape != loc.shape else -last
            )
            self.values[name] = torch.addcmul(loc, scale, self.noises[name]).requires_grad_()
            site["value"] = self.values[name].clone()

    def _pyro_post_sample(self, site: Site) -> None:
        if not site_is_subsample(site) and GUIDED not in site["infer"]:
            self.densities.append(log_density(site).sum())


@dataclass
class UntracedDiagonalStep:
    joint: Joint
    names: tuple[str, ...]
    leaves: list[Tensor]
    normalizer: AdaptiveDiagonalStep
    # Every other step takes the last one's noise negated, which the momentum then cancels.
    mirrored: Mapping[str, Tensor] = field(default_factory=dict)

    @staticmethod
    def after(
        estimate: ElboEstimate, control: StepState, optim: Any
    ) -> "UntracedDiagonalStep | None":
        """If the engine's last step has shown that it would serve."""
        plan, trace, run = estimate.plan, estimate.plan.trace, run_of(estimate.plan.trace)
        if len(plan.blocks) > 1 or not control.normalizers or not estimate.sampled:
            return None
        if estimate.sampled.terms.jumps or trace.has_masks or run.needs_score or run.shared:
            return None
        if (trace.parameters and optim is None) or not all(
            x.is_real for x in trace.latents.values()
        ):
            return None
        joint = trace.program.model
        assert isinstance(joint, Joint)
        names, leaves = plan.blocks[0].names, leaves_of(run.readings.values())
        return UntracedDiagonalStep(
            replace(joint, run=None, watches_data=False),
            names,
            leaves,
            control.normalizers[0].to(leaves[0]),
        )

    def step(self, program: Program, optim: Any) -> float | None:
        """None, with nothing changed, if the program is no longer what it was."""
        try:
            with _Draws(self.joint, self.mirrored) as draws, torch.enable_grad():
                replace(program, model=self.joint)()
                total = torch.stack(draws.densities).sum()
            return self._update(draws, total, optim) if self._still_holds() else None
        except NotAdoptable:
            return None

    def _still_holds(self) -> bool:
        run = self.joint.latest
        if (
            run.refusal
            or run.needs_score
            or run.news != AdoptionDecisions()
            or tied_sites(run.readings)
        ):
            return False
        same = [*map(id, leaves_of(run.readings.values()))] == [*map(id, self.leaves)]
        size = sum(latent.size for latent in run.latents.values())
        return (
            same
            and not any(map(run.is_masked, run.readings))
            and size == len(self.normalizer.velocity)
        )

    @torch.no_grad()
    def _update(self, draws: _Draws, total: Tensor, optim: Any) -> float | None:
        run, names, own = self.joint.latest, self.names, set(map(id, self.leaves))
        others = [leaf for key, leaf in draws.leaves.items() if key not in own]
        values = [draws.values[name] for name in names]
        found = torch.autograd.grad(total, [*values, *self.leaves, *others], allow_unused=True)
        slopes, read, rest = (
            found[: len(names)],
            found[len(names) : len(names) + len(own)],
            found[len(names) + len(own) :],
        )
        if (
            any(x is not None for x in read)
            or any(x is None for x in slopes)
            or (others and not optim)
        ):
            return None
        weight = run.latents[names[0]].scale
        loc, sd = (
            torch.cat([run.readings[x].values[key].flatten() for x in names])
            for key in ("loc", "scale")
        )
        noise = torch.cat([draws.noises[name].flatten() for name in names])
        # With q's own density held fixed, a coordinate at its optimum has no noise.
        gradient = torch.cat([slope.flatten() for slope in slopes]).div_(weight).addcdiv_(noise, sd)
        excess = (self.normalizer.velocity - gradient).mul_(sd).mul_(noise)
        move, change, normalizer = self.normalizer.after(sd, gradient, excess)
        entropy = sd.log().sum() + (noise @ noise + len(sd) * math.log(2 * math.pi)) / 2
        checks = sum((x.sum() for x in rest if x is not None), gradient.sum())
        loss, check = torch.stack([-(total + weight * entropy), checks]).tolist()
        if not math.isfinite(loss + check) or any(x.scale != weight for x in run.latents.values()):
            return None
        sizes = [value.numel() for value in values]
        locs, sds = (
            loc.addcmul_(move, sd).split(sizes),
            sd.mul_(change.div_(-2).exp_()).split(sizes),
        )
        planned = [
            change
            for name, loc, scale in zip(names, locs, sds, strict=True)
            for change in changes(run.readings[name], {"loc": loc, "scale": scale})
        ]
        if others:
            apply_optim(optim, others, rest)
        commit(planned)
        self.normalizer, self.mirrored = normalizer, {} if self.mirrored else draws.noises
        return loss
