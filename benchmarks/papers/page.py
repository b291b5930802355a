"""One figure beside the paper's, and the tables of them in the docs."""

import math
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "papers.md"
_HEADER = ["| row | figure | paper | ours | sd (splits) | verdict | time |", "|---" * 7 + "|"]


@dataclass(frozen=True)
class Figure:
    name: str
    paper: str  # as printed, so that its digits are known; empty if the paper has none
    values: Sequence[float]  # one for each split
    seconds: Sequence[float] = ()  # of one fit
    higher_is_better: bool = False
    paper_splits: int = 1
    digits: int | None = None  # those of the paper's figure by default

    def verdict(self) -> str:
        """Within two standard errors of the difference, and the rounding, is a match."""
        if not self.paper:
            return ""
        sd = statistics.stdev(self.values) if len(self.values) > 1 else 0.0
        noise = 2 * sd * math.sqrt(1 / len(self.values) + 1 / self.paper_splits)
        excess = statistics.fmean(self.values) - float(self.paper)
        if abs(excess) <= noise + 10 ** -_decimals(self.paper) / 2:
            return "too noisy to tell" if sd > abs(float(self.paper)) + 1 else "matched"
        return "beaten" if (excess > 0) == self.higher_is_better else "**missed**"

    def cells(self) -> list[str]:
        digits = _decimals(self.paper) if self.digits is None else self.digits
        count, ours = len(self.values), f"{statistics.fmean(self.values):.{digits}f}"
        spread = f"{statistics.stdev(self.values):.{digits}f} ({count})" if count > 1 else ""
        seconds = statistics.median(self.seconds) if self.seconds else None
        time = "" if seconds is None else f"{seconds:.{2 if seconds < 1 else int(seconds < 10)}f} s"
        figures = (text.replace("-", "−") for text in (self.paper, ours))
        return [self.name, *figures, spread, self.verdict(), time]


def _decimals(number: str) -> int:
    return len(number.partition(".")[2])


def lines_of(row: str, figures: Sequence[Figure]) -> list[str]:
    return [f"| {' | '.join([f'`{row}`', *figure.cells()])} |" for figure in figures]


def write_row(paper: str, rows: Sequence[str], row: str, lines: list[str]) -> None:
    """Replace one row's lines in the table that follows the paper's marker."""
    text, marker = PAGE.read_text(), f"<!-- {paper} -->\n"
    table = re.search(re.escape(marker) + r"((?:\|.*\n)*)", text)
    assert table is not None, f"{PAGE} has lost the line {marker}"
    old, new = table[1].splitlines(), list(_HEADER)
    for name in rows:
        new += lines if name == row else (x for x in old if x.startswith(f"| `{name}` |"))
    PAGE.write_text(text[: table.start(1)] + "\n".join(new) + "\n" + text[table.end(1) :])
