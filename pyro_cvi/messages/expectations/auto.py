"""The default: a closed form if there is one, else a quadrature or a cubature, else draws."""

from pyro_cvi.compiler.planning.method import DEFAULT_EXPECTATION
from pyro_cvi.messages.expectation import Expectation, expectation

expectation(DEFAULT_EXPECTATION)(Expectation)
