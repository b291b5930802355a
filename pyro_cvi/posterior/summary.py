"""The table of posterior means, standard deviations and intervals."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_cvi.posterior.marginals import Marginal
from pyro_cvi.utils.tables import SiteTable

_MAX_ROWS_PER_SITE = 50


class SiteSummary(NamedTuple):
    mean: Tensor
    sd: Tensor
    lower: Tensor  # the 5% quantile
    upper: Tensor  # the 95% quantile


class Summary(SiteTable[SiteSummary]):
    header = ("site", "mean", "sd", "5%", "95%")
    right_aligned = range(1, 5)

    def _rows(self) -> Iterator[Sequence[str]]:
        for name, site in self.items():
            columns = [column.reshape(-1)[:_MAX_ROWS_PER_SITE].tolist() for column in site]
            indices = itertools.product(*map(range, site.mean.shape))
            for index, *numbers in zip(indices, *columns, strict=False):
                label = f"{name}[{','.join(map(str, index))}]" if index else name
                yield label, *(f"{number:#.4g}".rstrip(".") for number in numbers)
            if (hidden := site.mean.numel() - _MAX_ROWS_PER_SITE) > 0:
                yield f"{name}: {hidden} more", "", "", "", ""


def summarize(marginals: Mapping[str, Marginal]) -> Summary:
    levels = torch.tensor([0.05, 0.95], dtype=torch.float64, device="cpu")
    entries = {}
    for name, marginal in marginals.items():
        mean, variance = marginal.moments()
        entries[name] = SiteSummary(mean, variance.sqrt(), *marginal.quantiles(levels))
    return Summary(entries)
