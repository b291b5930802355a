"""The version of the checkpoints' format, and the refusal of what does not have it."""

import contextlib
from collections.abc import Iterator, Mapping, Set
from typing import Any

from pyro_cvi.errors import CheckpointError, CVIError
from pyro_cvi.fitting.encoding import decoded

FORMAT = 1
# Entries of the progress that start anew if a checkpoint lacks them.
_OPTIONAL = ("pace", "replays", "refusal", "sums_within")


@contextlib.contextmanager
def reading(state: Any) -> Iterator[None]:
    """Check a checkpoint's format, and turn errors in reading it into a ``CheckpointError``."""
    version = state.get("format") if isinstance(state, Mapping) else None
    if not isinstance(version, int):
        raise CheckpointError("This is no checkpoint. Pass what CVI.state_dict() returned.")
    if version != FORMAT:
        raise CheckpointError(
            f"The checkpoint has format {version}, and this version of pyro_cvi reads up to "
            f"{FORMAT}. Upgrade pyro_cvi."
        )
    try:
        yield
    except CVIError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise CheckpointError(
            f"The checkpoint is incomplete, damaged, or of another kind of CVI ({error!r})."
        ) from error


def progress_in(state: Mapping[str, Any], keys: Set[str]) -> dict[str, Any]:
    """Return the decoded entries of a checkpoint's progress. It must have all the ``keys``."""
    progress = state["progress"]
    return {key: decoded(progress[key]) for key in keys if key in progress or key not in _OPTIONAL}
