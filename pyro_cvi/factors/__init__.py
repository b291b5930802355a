"""The factors of q: their families, their structures, and the maps from them to a term's rows."""

from pyro_cvi.factors import families, gaussian
from pyro_cvi.utils.modules import import_all

# Each file enters its own family or structure in the catalogue.
import_all(families.__name__)
import_all(gaussian.__name__)
