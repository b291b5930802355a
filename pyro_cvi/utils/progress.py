"""The progress bars of ``fit`` and ``refine``."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


def _is_watched() -> bool:
    """Return whether the output goes to a notebook or a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(
    show: bool | None, title: str = "CVI", status: str = "loss {:.7g}"
) -> Iterator[Callable[[Any], None]]:
    """Yield a function to call at each step, which advances a bar without a total.

    The bar shows that function's argument in the format ``status``. If ``show`` is None, it is
    shown only in a notebook or a terminal.
    """
    if show is None:
        show = _is_watched()
    if not show:
        yield lambda value: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=title, unit=" steps") as bar:

        def advance(value: Any) -> None:
            bar.set_postfix_str(status.format(value), refresh=False)
            bar.update()

        yield advance
