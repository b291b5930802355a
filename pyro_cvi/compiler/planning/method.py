"""The options of ``CVI`` on which a plan depends."""

from dataclasses import dataclass
from typing import ClassVar

import torch


class ExpectationTraits:
    """What the planner must know of a way to average terms. See ``messages/expectation.py``."""

    # It draws where a quadrature or a cubature would serve.
    draws: ClassVar[bool] = False
    # It expands terms about the mean, so it needs smooth ones and never draws.
    expands: ClassVar[bool] = False
    # Its q maximizes the loss that it reports.
    maximizes_elbo: ClassVar[bool] = True


class UpdateTraits:
    """What the planner must know of an update rule. See ``fitting/updates/rule.py``."""

    # It moves a Gaussian's mean and scale matrix by their gradients, even where the terms are
    # conjugate. So the scale must be dense or diagonal, and in the model's own coordinates.
    follows_gradient: ClassVar[bool] = False
    # At a given rate it is a paper's algorithm, which starts at the conjugate part of the model.
    starts_at_prior: ClassVar[bool] = False


# By the names that ``expectation=`` and ``update=`` take. Each enters itself from its own file.
EXPECTATIONS: dict[str, type[ExpectationTraits]] = {}
UPDATES: dict[str, type[UpdateTraits]] = {}
DEFAULT_EXPECTATION = "auto"
DEFAULT_UPDATE = "mirror"


@dataclass(frozen=True)
class Method:
    """How terms are averaged, and how q is updated."""

    expectation: str = DEFAULT_EXPECTATION
    update: str = DEFAULT_UPDATE
    # Whether q starts at the conjugate part of the model, as a paper's printed algorithm does.
    starts_at_prior: bool = False
    # How many times each row's predictor is drawn on its own, as in Khan and Lin's algorithm.
    row_draws: int | None = None
    tol: float = 0.0  # an error far below this, in q's own metric, is not worth any time
    is_frugal: bool = False  # a step may cost only a few of SVI's. See ``costs.py``.

    @property
    def most_condition(self) -> float:
        """The largest condition estimate of a q for which products in float32 serve.

        At this limit their rounding is half of ``tol``, in q's own metric.
        """
        return self.tol / 2 / torch.finfo(torch.float32).eps

    @property
    def is_default_expectation(self) -> bool:
        return self.expectation == DEFAULT_EXPECTATION

    @property
    def is_default_update(self) -> bool:
        return self.update == DEFAULT_UPDATE

    @property
    def expands(self) -> bool:
        return EXPECTATIONS[self.expectation].expands

    @property
    def draws(self) -> bool:
        return EXPECTATIONS[self.expectation].draws

    @property
    def integrates(self) -> bool:
        """Whether terms are averaged by a rule with fixed points, wherever there is one."""
        return not (self.expands or self.draws)

    @property
    def maximizes_elbo(self) -> bool:
        return EXPECTATIONS[self.expectation].maximizes_elbo

    @property
    def draws_whole_terms(self) -> bool:
        """Whether even a function of one predictor is evaluated at draws of all its latents."""
        return self.draws and not self.row_draws

    @property
    def follows_gradient(self) -> bool:
        return UPDATES[self.update].follows_gradient
