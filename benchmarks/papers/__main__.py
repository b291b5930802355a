import argparse
import time
import warnings

import pyro
import torch

from benchmarks import papers
from benchmarks.common import data_folder
from benchmarks.papers import dsvi, khan_lin, methods, proximal, wang_blei
from benchmarks.papers.page import lines_of, write_row

PAPERS = {
    "cvi": khan_lin.ROWS,
    "wang-blei": wang_blei.ROWS,
    "proximal": proximal.ROWS,
    "dsvi": dsvi.ROWS,
    "methods": methods.ROWS,
}


def main() -> None:
    known = [*PAPERS, *(f"{paper}/{row}" for paper, rows in PAPERS.items() for row in rows)]
    parser = argparse.ArgumentParser(description=papers.__doc__, epilog=", ".join(known))
    parser.add_argument("names", nargs="*", help="papers or rows; all of them by default")
    names = parser.parse_args().names or list(PAPERS)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"{unknown[0]!r} is no paper or row. They are: {', '.join(known)}")
    data_folder()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.simplefilter("always")
    for paper, rows in PAPERS.items():
        for row in (row for row in rows if paper in names or f"{paper}/{row}" in names):
            pyro.set_rng_seed(0)
            start = time.perf_counter()
            lines = lines_of(row, list(rows[row]()))
            write_row(paper, list(rows), row, lines)
            print(*lines, f"({time.perf_counter() - start:.0f} s in all)", sep="\n", flush=True)


if __name__ == "__main__":
    main()
