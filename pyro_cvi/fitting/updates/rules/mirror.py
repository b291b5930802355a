"""The default: mirror descent in mean parameters, which is a natural-gradient step."""

from pyro_cvi.compiler.planning.method import DEFAULT_UPDATE
from pyro_cvi.fitting.updates.rule import UpdateRule, update_rule

update_rule(DEFAULT_UPDATE)(UpdateRule)
