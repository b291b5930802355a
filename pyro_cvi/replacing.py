"""Let a package that builds its own ``SVI`` build a ``CVI``."""

import contextlib
import functools
import inspect
from collections.abc import Iterator
from typing import Any, cast

from pyro.infer import SVI

from pyro_cvi.cvi import CVI

_SVI_SIGNATURE = inspect.signature(SVI.__init__)


@contextlib.contextmanager
def replacing_svi(**options: Any) -> Iterator[list[CVI]]:
    """Within the block, constructing ``pyro.infer.SVI`` gives a :class:`CVI` with these options.

    It does so however and whenever a package has imported the name, and yields a list of those
    that are built. A subclass of ``SVI`` is left as it is. After the block, Pyro is as it was.
    """
    inspect.signature(CVI).bind(None, None, **options)  # so that a misspelling fails here
    built: list[CVI] = []
    earlier = SVI.__init__

    @functools.wraps(earlier)
    def initialize(self: Any, *args: Any, **kwargs: Any) -> None:
        if type(self) is not SVI:
            earlier(self, *args, **kwargs)
            return
        given = _SVI_SIGNATURE.bind(self, *args, **kwargs).arguments
        del given["self"]
        others = given.pop("kwargs", {})
        traces = given.pop("num_samples", 0)  # which to SVI are no draws for a step
        cvi = cast(CVI, self)
        cvi.__class__ = CVI
        CVI.__init__(cvi, **(given | others | options))
        cvi.num_samples = traces
        built.append(cvi)

    SVI.__init__ = initialize  # type: ignore[method-assign]
    try:
        yield built
    finally:
        SVI.__init__ = earlier  # type: ignore[method-assign]
