"""The parameters that the user has frozen by giving their optimizer a rate of zero."""

from typing import Any

import pyro
from torch.utils.weak import WeakIdKeyDictionary


class FrozenParameters:
    """``leaf in frozen`` asks Pyro's optimizer ``optim`` for the leaf's rate, once."""

    def __init__(self, optim: Any = None) -> None:
        self.optim = optim
        self._known = WeakIdKeyDictionary()

    def __contains__(self, leaf: Any) -> bool:
        if self.optim is None:
            return False
        if leaf not in self._known:
            # A function of the parameter's name can be asked only about one in the param store.
            is_named = pyro.get_param_store().param_name(leaf) is not None
            can_ask = is_named or not callable(self.optim.pt_optim_args)
            self._known[leaf] = can_ask and self.optim._get_optim_args(leaf).get("lr") == 0
        return bool(self._known[leaf])
