"""Reports that can be indexed by site name and that print as tables."""

import html
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from pyro_cvi.errors import UnknownSiteError

Entry = TypeVar("Entry")

# The most names that an error offers, since a loop may have thousands of sites.
_MAX_OFFERED = 20


def unknown_site(name: str, known: Mapping[str, object], kind: str = "site") -> UnknownSiteError:
    """Return the error for a name that is not among the ``known`` ones, which it lists."""
    names = ", ".join(list(known)[:_MAX_OFFERED])
    if len(known) > _MAX_OFFERED:
        names += ", ..."
    return UnknownSiteError(f"There is no {kind} named {name!r}. Choose from: {names}.")


class SiteTable(Mapping[str, Entry]):
    """A read-only mapping from site names, which prints as a table in text or in HTML.

    A subclass gives the ``header``, the ``_rows``, and the columns that are ``right_aligned``.
    """

    header: Sequence[str]
    right_aligned: range = range(0)
    _note = ""  # printed below the table

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Entry:
        if name not in self._entries:
            raise unknown_site(name, self._entries)
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    @abstractmethod
    def _rows(self) -> Iterator[Sequence[str]]:
        """Yield the cells of each row, in the order of the header."""

    def __repr__(self) -> str:
        rows = [self.header, *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        def line(row: Sequence[str]) -> str:
            cells = (
                cell.rjust(width) if column in self.right_aligned else cell.ljust(width)
                for column, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            return "  ".join(cells).rstrip()

        lines = list(map(line, rows))
        if self._note:
            lines.append(self._note)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            sides = (
                "right" if column in self.right_aligned else "left" for column in range(len(row))
            )
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line(row, "td") for row in self._rows())
        head = f"<thead>{line(self.header, 'th')}</thead>"
        if self._note:
            style = "caption-side:bottom;text-align:left"
            head = f'<caption style="{style}">{html.escape(self._note)}</caption>{head}'
        return f"<table>{head}<tbody>{body}</tbody></table>"
