"""Expected log-densities and their derivatives: in closed form, by quadrature, or from draws."""

from pyro_cvi.messages import expectations
from pyro_cvi.utils.modules import import_all

import_all(expectations.__name__)
