"""The options of ``CVI`` on which a plan depends."""

from dataclasses import dataclass

import torch

EXPECTATIONS = ("auto", "sampled", "laplace", "delta")
UPDATES = ("mirror", "proximal", "gradient")


@dataclass(frozen=True)
class Method:
    expectation: str = "auto"
    update: str = "mirror"
    # A paper's algorithm as printed starts at the conjugate part of the model. That of Khan and
    # Lin also draws each row's predictor on its own, this many times.
    starts_at_prior: bool = False
    row_draws: int | None = None
    tol: float = 0.0  # an error far below this, in q's own metric, is not worth any time

    @property
    def most_condition(self) -> float:
        """Of a q for which products in float32 serve."""
        return self.tol / 2 / torch.finfo(torch.float32).eps

    @property
    def expands(self) -> bool:
        """Whether non-conjugate terms are expanded about the mean."""
        return self.expectation in ("laplace", "delta")

    @property
    def draws_whole_terms(self) -> bool:
        return self.expectation == "sampled" and not self.row_draws
