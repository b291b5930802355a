"""How many draws, nodes and chains ``refine`` takes, by counted work. See ``utils/work.py``."""

import math

from pyro_cvi.posterior.log_joint import LogJoint
from pyro_cvi.posterior.refinement.integration import Limits
from pyro_cvi.posterior.refinement.windows import ChainLimits

MOST_DRAWS, _LEAST_DRAWS = 8192, 4096
_WORK_OF_DRAWS = 30_000  # which sets their number between those limits
# A very large model gets fewer draws, so that all of them together have at most so many elements.
_KEPT_ELEMENTS, _FEWEST_DRAWS = 2**26, 64

# A method may always take the first of these operations, about half a minute's. It may also take
# the work of so many gradients, up to the second.
_FREE_WORK, _MOST_WORK, _GRADIENTS = 1e7, 6e7, 100_000

_NODE_ROUNDS = 6  # the typical number of nodes, in multiples of a first round
_MOST_NODES = 4096
# The standard errors, in sds, at which nodes aim while their work is little, and after that.
_FINE_ERROR, _GOOD_ERROR = 0.003, 0.03
_LITTLE_WORK, _MOST_LITTLE_WORK = 15_000, 500_000  # the first is times the squared dimension
# With several hyperparameters and a gap at each node, the tails are less regular, and the measured
# error understates an sd's. Such nodes aim at this error for up to so many operations.
_SEVERAL, _BETTER_ERROR, _MODERATE_WORK = 3, 0.012, 1.8e6
_POINTS_PER_NODE = 4  # that a first round takes, where a point needs no fit

_LEAST_GRADIENTS = 4000  # with fewer, chains cannot confirm anything
# More chains need fewer moves each. That saves calls, but gives more of the work to the warm-up.
_CHAINS_AT_NODES, _CHAINS_IF_CHEAP, _CHAINS, _FEWEST_CHAINS = 320, 256, 160, 32
_LEAST_KEPT_MOVES = 16
TRIAL_WORK = 5e6  # if nodes would take more operations, chains are first tried with so many


def _power_of_two(count: float) -> int:
    return 2 ** round(math.log2(count))


def _first_round(size: int) -> int:
    """Return enough points to fit a proposal on so many coordinates."""
    return max(16, _power_of_two(9 * size + size**2 / 2))


def node_limits(size: int) -> Limits:
    """Return the numbers of nodes for ``size`` hyperparameters."""
    return Limits(_first_round(size), 2 * _first_round(size), _MOST_NODES)


def price_of_nodes(size: int, work_of_one: float) -> float:
    """Return the operations that the nodes for ``size`` hyperparameters typically take."""
    return _NODE_ROUNDS * _first_round(size) * work_of_one


class Budget:
    """The limits for one model.

    :ivar most_draws: How many draws may be kept.
    :ivar draws: How many are given importance weights.
    :ivar work: The operations that one method may take.
    """

    def __init__(self, log_joint: LogJoint) -> None:
        self.log_joint = log_joint
        size = sum(math.prod(latent.shape) for latent in log_joint.trace.latents.values())
        self.most_draws = min(MOST_DRAWS, max(_FEWEST_DRAWS, _KEPT_ELEMENTS // size))
        affordable = _power_of_two(MOST_DRAWS * _WORK_OF_DRAWS / log_joint.work(MOST_DRAWS))
        self.draws = min(self.most_draws, max(_LEAST_DRAWS, affordable))
        self._price_of_chains = log_joint.work(_GRADIENTS, has_gradient=True)
        self.work = min(max(_FREE_WORK, self._price_of_chains), _MOST_WORK)

    def allows_nodes(self, price: float) -> bool:
        """Return whether nodes are affordable, or at least cheaper than chains."""
        return price <= max(_MOST_WORK, self._price_of_chains)

    def node_tolerance(self, size: int, price: float, spent: float, is_exact: bool) -> float:
        """Return the error at which the nodes for ``size`` hyperparameters may end by now."""
        if spent < min(_LITTLE_WORK * size**2, _MOST_LITTLE_WORK):
            return _FINE_ERROR
        if not is_exact and size >= _SEVERAL and spent < _MODERATE_WORK:
            return _BETTER_ERROR
        return _GOOD_ERROR if spent < max(self.work, 2 * price) else math.inf

    def point_limits(self, size: int) -> Limits:
        """Return the numbers of points for an integration over all ``size`` coordinates."""
        first = min(self.draws, _POINTS_PER_NODE * _first_round(size))
        return Limits(first, self.draws, self.draws)

    def chain_limits(self, has_nodes: bool, is_trial: bool = False) -> ChainLimits | None:
        """Return the limits of chains, or None if too few moves or draws are affordable."""
        if has_nodes:
            count = _CHAINS_AT_NODES
        elif self.log_joint.batch_size >= _CHAINS_IF_CHEAP:
            count = _CHAINS_IF_CHEAP
        else:
            count = _CHAINS
        count = min(count, self.most_draws // _LEAST_KEPT_MOVES)
        most_work = TRIAL_WORK if is_trial else self.work
        least_work = self.log_joint.work(_LEAST_GRADIENTS, has_gradient=True)
        if count < _FEWEST_CHAINS or least_work > most_work:
            return None
        return ChainLimits(count, self.most_draws, most_work, is_trial)
