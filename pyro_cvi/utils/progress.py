"""The progress bar of ``fit``."""

import contextlib
import sys
from collections.abc import Callable, Iterator


def _is_watched() -> bool:
    """Return whether the output goes to a notebook or a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with each step's loss, which advances a bar without a total.

    If ``show`` is None, the bar is shown only in a notebook or a terminal.
    """
    if show is None:
        show = _is_watched()
    if not show:
        yield lambda loss: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="CVI", unit=" steps") as bar:

        def advance(loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.7g}", refresh=False)
            bar.update()

        yield advance
