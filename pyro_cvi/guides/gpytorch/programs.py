"""A model and a guide that use GPyTorch's ``pyro_model`` and ``pyro_guide``, as CVI traces them.

There the site ``u`` only carries the KL divergence, and the values f are drawn from marginals that
come straight from the variational parameters. Here f is one latent, whose factor has both.

GPyTorch gives those methods no hook, and a program may reach its GPs in any way. So the methods are
replaced for as long as one traced run lasts, as Pyro's own handlers are stacked for that long.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import pyro
from gpytorch.models.pyro import _PyroMixin
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_cvi.errors import UnsupportedError
from pyro_cvi.guides.custom.sparse_gp_site import held_in
from pyro_cvi.guides.gpytorch.sparse import Marginals, SparseGP
from pyro_cvi.tracing.latents import Site


@contextlib.contextmanager
def _replaced(name: str, method: Callable[..., Any]) -> Iterator[None]:
    """Replace a method of GPyTorch's Pyro mixin for the length of the context.

    ``method`` is called with the original method, and then with that one's arguments.
    """
    original = vars(_PyroMixin)[name]
    setattr(_PyroMixin, name, lambda *args, **kwargs: method(original, *args, **kwargs))
    try:
        yield
    finally:
        setattr(_PyroMixin, name, original)


class _Watch(Messenger):
    """Takes each ``u`` out of the program once the user's handlers have scaled it.

    It records that scale as the weight of the GP's KL divergence, and notes which marginals are
    sampled.
    """

    def __init__(self) -> None:
        super().__init__()
        self.expected: tuple[str, Marginals] | None = None  # the next u's name, and its marginals
        self.weights: dict[tuple[str, int], float] = {}  # by the name of u, and its marginals
        self.drawn: list[int] = []  # the id of the marginals at each site that samples some

    def _pyro_sample(self, site: Site) -> None:
        """Note any marginals that the site samples. If it is the expected ``u``, remove it."""
        if held := held_in(site["fn"]):
            self.drawn.append(id(held))
        if self.expected is None or site["name"] != self.expected[0]:
            return
        name, marginals = self.expected
        self.expected = None
        scale = site["scale"]
        is_plain = site["mask"] is None and site["value"] is None
        if not is_plain or any(frame.vectorized for frame in site["cond_indep_stack"]):
            raise UnsupportedError(f"the GP's site '{name}' is masked, conditioned or in a plate")
        if isinstance(scale, Tensor) and (scale.dim() or scale.requires_grad):
            raise UnsupportedError(f"the GP's site '{name}' is scaled by a tensor")
        marginals.weight = float(scale)
        self.weights[name, id(marginals)] = marginals.weight
        site.update(value=marginals.like.new_zeros(()), done=True, stop=True)


class Rewritten:
    """The user's model and guide, run so that each GP is one latent f, with no site ``u``.

    Each run of ``model`` must follow one of ``guide``, against which it is checked.
    """

    def __init__(self, model: Callable[..., Any], guide: Callable[..., Any]) -> None:
        self._model = model
        self._guide = guide
        self._owners: dict[Any, SparseGP] = {}
        self._marginals: dict[Any, Marginals] = {}  # of the latest run, by GP
        self._in_guide = self._in_model = _Watch()

    def _pyro_guide(
        self, original: Any, gp: Any, input: Tensor, beta: float = 1.0, name_prefix: str = ""
    ) -> Marginals:
        """Take the place of ``pyro_guide``, and return the GP's marginals at the input."""
        if gp in self._marginals:
            raise UnsupportedError("the guide calls pyro_guide twice on one GP")
        if gp not in self._owners:
            self._owners[gp] = SparseGP(gp)
        owner = self._owners[gp]
        if not all(tensor.requires_grad for tensor in owner.stored.tensors):
            raise UnsupportedError("the GP's variational parameters are frozen")
        marginals = owner.at(lambda: gp(input, prior=False))
        self._marginals[gp] = marginals
        # This site only collects the scale of the handlers around it. The watch then removes it.
        self._in_guide.expected = f"{name_prefix}.u", marginals
        with poutine.scale(scale=beta):
            pyro.sample(f"{name_prefix}.u", lambda: None)  # type: ignore[arg-type]
        return marginals

    def _pyro_model(
        self, original: Any, gp: Any, input: Tensor, beta: float = 1.0, name_prefix: str = ""
    ) -> Any:
        """Call the original ``pyro_model``, and have its ``u`` removed if the guide has this GP."""
        if gp in self._marginals:
            self._in_model.expected = f"{name_prefix}.u", self._marginals[gp]
        return original(gp, input, beta=beta, name_prefix=name_prefix)

    def guide(self, *args: Any, **kwargs: Any) -> None:
        """Run the guide, and raise unless it samples each GP's marginals at exactly one site."""
        self._marginals = {}
        self._in_guide = _Watch()
        with _replaced("pyro_guide", self._pyro_guide), self._in_guide:
            self._guide(*args, **kwargs)
        if sorted(self._in_guide.drawn) != sorted(map(id, self._marginals.values())):
            raise UnsupportedError("what pyro_guide returns is not sampled at exactly one site")

    def model(self, *args: Any, **kwargs: Any) -> None:
        """Run the model, and raise unless each ``u`` has the same name and weight in the guide."""
        self._in_model = _Watch()
        with _replaced("pyro_model", self._pyro_model), self._in_model:
            self._model(*args, **kwargs)
        weights = self._in_guide.weights
        if weights != self._in_model.weights or len(weights) != len(self._marginals):
            raise UnsupportedError("pyro_model and pyro_guide do not match in GP, prefix and beta")
