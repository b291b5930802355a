"""The table of posterior means, standard deviations and intervals."""

import itertools
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import NamedTuple

from torch import Tensor

from pyro_cvi.posterior.marginals import Marginal, checked_levels
from pyro_cvi.utils.tables import SiteTable

_MAX_ROWS_PER_SITE = 50  # when the table is printed, so that one large site does not bury the rest
INTERVAL_LEVELS = (0.05, 0.95)  # of the central 90% interval, which the table's header names
_MARK = "*"
_SMALL_SDS = (
    f"{_MARK} The sds of these sites are too small. For better error bars, call CVI.refine."
)


class SiteSummary(NamedTuple):
    """The posterior mean, standard deviation and 90% interval of a site, each in its shape."""

    mean: Tensor
    sd: Tensor
    lower: Tensor  # the 5% quantile
    upper: Tensor  # the 95% quantile


class Summary(SiteTable[SiteSummary]):
    """The ``SiteSummary`` of each latent, by name. It prints with one row for each element."""

    header = ("site", "mean", "sd", "5%", "95%")
    right_aligned = range(1, 5)
    _marked: Set[str] = frozenset()  # a default, since earlier releases pickled none

    def __init__(
        self, entries: Mapping[str, SiteSummary], marked: Set[str] = frozenset(), note: str = ""
    ) -> None:
        super().__init__(entries)
        self._marked = marked
        self._note = note

    def _rows(self) -> Iterator[Sequence[str]]:
        """Yield a row for each of a site's first elements, and then a count of those left out."""
        for name, site in self.items():
            columns = [column.reshape(-1)[:_MAX_ROWS_PER_SITE].tolist() for column in site]
            indices = itertools.product(*map(range, site.mean.shape))
            for index, *numbers in zip(indices, *columns, strict=False):
                label = f"{name}[{','.join(map(str, index))}]" if index else name
                label += f" {_MARK}" if name in self._marked else ""
                yield label, *(f"{number:#.4g}".rstrip(".") for number in numbers)
            hidden = site.mean.numel() - _MAX_ROWS_PER_SITE
            if hidden > 0:
                yield f"{name}: {hidden} more", "", "", "", ""


def summarize(marginals: Mapping[str, Marginal], small_sds: Set[str]) -> Summary:
    """Return the summary of the marginals by site, with a mark on the sites in ``small_sds``."""
    levels = checked_levels(INTERVAL_LEVELS)
    entries = {}
    for name, marginal in marginals.items():
        mean, variance = marginal.moments()
        entries[name] = SiteSummary(mean, variance.sqrt(), *marginal.quantiles(levels))
    marked = frozenset(small_sds & entries.keys())
    return Summary(entries, marked, _SMALL_SDS if marked else "")
