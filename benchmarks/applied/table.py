"""The Markdown table of the results, and the totals under it."""

import statistics
from dataclasses import dataclass
from typing import Any

MEAN_TOLERANCE = 0.15
SD_TOLERANCE = 0.15

CVI_COLUMNS = (
    "problem",
    "fit: mean, sd error",
    "refine: mean, sd error",
    "flagged",
    "fit s",
    "refine s",
    "diagnose s",
)
NUTS_COLUMNS = ("NUTS s", "NUTS / (fit + refine)", "NUTS: mean, sd error", "NUTS notes")


@dataclass(frozen=True)
class Row:
    """One problem's results: a run of CVI for each seed that finished, and NUTS's if it did."""

    name: str
    runs: list[dict[str, Any]]
    failures: int
    nuts: dict[str, Any] | None

    def worst(self, stage: str) -> dict[str, float]:
        return {key: max(run[stage][key] for run in self.runs) for key in ("mean", "sd")}

    def seconds(self, *stages: str) -> float:
        return statistics.median(sum(run["seconds"][key] for key in stages) for run in self.runs)

    def is_accurate(self, stage: str) -> bool:
        return not self.failures and is_within_tolerance(self.worst(stage))

    @property
    def ratio(self) -> float | None:
        if not self.nuts or not self.runs:
            return None
        return self.nuts["seconds"] / self.seconds("fit", "refine")


def is_within_tolerance(errors: dict[str, float]) -> bool:
    return errors["mean"] <= MEAN_TOLERANCE and errors["sd"] <= SD_TOLERANCE


def markdown(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def header(with_nuts: bool) -> str:
    columns = [*CVI_COLUMNS, *(NUTS_COLUMNS if with_nuts else ())]
    return f"{markdown(columns)}\n{markdown(['---'] * len(columns))}"


def errors_cell(errors: dict[str, float]) -> str:
    return f"{errors['mean']:.2f}, {errors['sd']:.0%}"


def cvi_cells(row: Row) -> list[str]:
    if not row.runs:
        return [row.name, "failed"] + [""] * (len(CVI_COLUMNS) - 2)
    flagged = f"{sum(not run['reliable'] for run in row.runs)} of {len(row.runs)}"
    return [
        row.name,
        *(errors_cell(row.worst(stage)) for stage in ("fit", "refine")),
        f"{flagged}, and {row.failures} failed" if row.failures else flagged,
        *(f"{row.seconds(stage):.2f}" for stage in ("fit", "refine", "diagnose")),
    ]


def nuts_cells(row: Row) -> list[str]:
    if not row.nuts:
        return ["failed"] + [""] * (len(NUTS_COLUMNS) - 1)
    nuts = row.nuts
    notes = [f"{nuts['compiling']:.1f} s compiling"]
    if nuts["capped"]:
        notes.append(f"capped at ESS {nuts['ess']:.0f}")
    if nuts["target_accept"] != 0.8:
        notes.append(f"target {nuts['target_accept']}, {nuts['divergent']:.1%} divergent")
    ratio = "" if row.ratio is None else f"{'> ' if nuts['capped'] else ''}{row.ratio:.1f}"
    return [f"{nuts['seconds']:.1f}", ratio, errors_cell(nuts["errors"]), "; ".join(notes)]


def line(row: Row, with_nuts: bool) -> str:
    return markdown(cvi_cells(row) + (nuts_cells(row) if with_nuts else []))


def totals(rows: list[Row]) -> str:
    fitted, refined = (sum(row.is_accurate(stage) for row in rows) for stage in ("fit", "refine"))
    text = (
        f"Every mean within {MEAN_TOLERANCE} sd and every sd within {SD_TOLERANCE:.0%}, on all "
        f"seeds: {refined} of {len(rows)} after refine, {fitted} after fit alone."
    )
    ratios = {row.name: row.ratio for row in rows if row.ratio is not None}
    if not ratios:
        return text
    least = min(ratios, key=ratios.__getitem__)
    return (
        f"{text}\nNUTS / (fit + refine), over {len(ratios)} of {len(rows)}: median "
        f"{statistics.median(ratios.values()):.1f}, least {ratios[least]:.1f} ({least})."
    )
