"""The mirror-descent step, the choice of its size, and when to stop."""

from pyro_cvi.fitting.updates import rules
from pyro_cvi.utils.modules import import_all

import_all(rules.__name__)
