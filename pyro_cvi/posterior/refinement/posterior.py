"""What ``CVI.refine`` returns."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_cvi.errors import OptionError
from pyro_cvi.posterior.diagnostics.arviz import to_arviz
from pyro_cvi.posterior.diagnostics.importance import Diagnosis
from pyro_cvi.posterior.marginals import checked_levels
from pyro_cvi.posterior.refinement.maps import systematic_choice
from pyro_cvi.posterior.summary import INTERVAL_LEVELS, SiteSummary, Summary
from pyro_cvi.tracing.latents import Latent
from pyro_cvi.tracing.missing import without_validation
from pyro_cvi.tracing.program import Program
from pyro_cvi.tracing.supports import MATRIX, SIMPLEX
from pyro_cvi.utils.numerics import broadcast_shapes, row_chunks


class RefinedPosterior:
    """The posterior that ``refine`` has found, held as up to 8,192 weighted joint draws.

    Call it with the model's arguments to sample every latent site, as a guide does. So it serves
    ``Predictive`` and ``poutine.replay``. It has no density, so it does not serve an ELBO.

    :ivar log_evidence: An estimate of log p(x).
    :ivar diagnosis: The ``Diagnosis`` of this posterior. Its verdict names what was integrated
        over, and says so if ``refine`` could not help.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        latents: Mapping[str, Latent],
        values: Mapping[str, Tensor],
        weights: Tensor,
        diagnosis: Diagnosis,
        has_masks: bool,
    ) -> None:
        self._model = model
        self._latents = dict(latents)
        self._values = dict(values)  # (S, *shape), in each latent's support
        self._weights = weights  # (S,), which add up to one
        self._has_masks = has_masks  # so validation may object to rows that are left out
        self.diagnosis = diagnosis
        self.log_evidence = diagnosis.log_evidence

    def __repr__(self) -> str:
        return f"RefinedPosterior: {self.diagnosis!r}"

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        frames = {frame.name: frame for x in self._latents.values() for frame in x.frames}
        plates = {name: pyro.plate(name, x.size, dim=x.dim) for name, x in frames.items()}
        choice = dist.Categorical(self._weights, validate_args=False)
        index = pyro.sample("_refined_draw", choice, infer={"is_auxiliary": True})
        values = {}
        for name, latent in self._latents.items():
            # Plates around the whole call (particles) line up with the site's own batch axes.
            batch = broadcast_shapes(index.shape, latent.shape[: latent.batch_rank])
            held = self._values[name]
            value = held[index.to(held.device)].reshape(batch + latent.shape[latent.batch_rank :])
            with contextlib.ExitStack() as stack:
                for frame in latent.frames:
                    stack.enter_context(plates[frame.name])
                values[name] = pyro.sample(name, dist.Delta(value, event_dim=latent.event_dim))
        return values

    def sample(self, n: int) -> dict[str, Tensor]:
        """``n`` joint draws of each continuous latent site, stacked along a new first axis.

        They are chosen among the draws that it holds, so a large ``n`` repeats some.
        """
        if not hasattr(n, "__index__") or n < 0:
            raise OptionError(f"n must be a number of draws, but is {n!r}.")
        index = systematic_choice(self._weights, int(n))
        index = index[torch.randperm(len(index), device=index.device)]
        continuous = (latent for latent in self._latents.values() if not latent.states)
        return {x.name: self._values[x.name][index.to(x.device)] for x in continuous}

    def _wide(self, name: str) -> Tensor:
        return self._values[name].to(self._weights)

    def _mean(self, values: Tensor) -> Tensor:
        return torch.tensordot(self._weights, values, 1)

    def _quantiles(self, name: str, levels: Tensor) -> Tensor:
        """Return the ``(n, *shape)`` weighted quantiles of a site, in the working type."""
        values = self._values[name]
        table = values.reshape(len(values), -1).mT
        found = []
        for elements in row_chunks(*table.shape):
            ordered, order = table[elements].to(self._weights).contiguous().sort(-1)
            below = self._weights[order].cumsum(-1)
            wanted = levels.to(below).expand(len(below), -1).contiguous()
            places = torch.searchsorted(below, wanted).clamp(max=len(values) - 1)
            found.append(ordered.gather(-1, places))
        return torch.cat(found).mT.reshape(len(levels), *values.shape[1:])

    def _median(self, latent: Latent) -> Tensor:
        held = self._values[latent.name]
        if latent.kind in (SIMPLEX, MATRIX):
            return self._mean(self._wide(latent.name)).to(held)
        if latent.is_elementwise and not latent.states:
            return self._quantiles(latent.name, checked_levels([0.5]))[0].to(held)
        if not latent.states:
            transform = latent.transform(self._weights)
            return transform(self._mean(transform.inv(self._wide(latent.name)))).to(held)
        states = held.long() if latent.is_elementwise else held.argmax(-1)
        states = states.to(self._weights.device)
        shares = [self._mean((states == k).to(self._weights)) for k in range(latent.states)]
        return latent.constrain(torch.stack(shares).argmax(0)).to(held)

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The posterior median of each latent site, which stays in its support.

        For a discrete site it is the most probable state, and for a simplex or a positive definite
        matrix the mean. On any other support that ties elements together, it is the image of the
        unconstrained mean.
        """
        return {name: self._median(latent) for name, latent in self._latents.items()}

    def quantiles(self, quantiles: Sequence[float], *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The posterior quantiles of each latent site, stacked along a new first axis."""
        levels = checked_levels(quantiles)
        return {
            name: self._quantiles(name, levels).to(latent.device, latent.dtype)
            for name, latent in self._latents.items()
        }

    def summary(self) -> Summary:
        """A printable table of each element's mean, standard deviation and 90% interval."""
        entries = {}
        for name, latent in self._latents.items():
            values = self._wide(name)
            mean = self._mean(values)
            sd = self._mean((values - mean).square_()).sqrt()
            columns = mean, sd, *self._quantiles(name, checked_levels(INTERVAL_LEVELS))
            entries[name] = SiteSummary(*(x.to(latent.device, latent.dtype) for x in columns))
        return Summary(entries, note="" if self.diagnosis.reliable else self.diagnosis.verdict)

    def to_arviz(self, *args: Any, **kwargs: Any) -> Any:
        """1,000 draws for ArviZ, as ``CVI.to_arviz`` gives them."""
        with without_validation() if self._has_masks else contextlib.nullcontext():
            return to_arviz(Program(self._model, args, kwargs), self)
