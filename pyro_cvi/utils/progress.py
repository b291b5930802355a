"""The progress bar of ``fit``."""

import contextlib
import sys
from collections.abc import Callable, Iterator


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each step's loss. The number of steps is not known ahead."""
    if not (_is_watched() if show is None else show):
        yield lambda loss: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="CVI", unit=" steps") as bar:

        def advance(loss: float) -> None:
            bar.set_postfix_str(f"loss {loss:.7g}", refresh=False)
            bar.update()

        yield advance
