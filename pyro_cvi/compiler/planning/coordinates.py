"""Choose the coordinates in which each Gaussian latent's precision has a structure."""

from collections.abc import Collection

from pyro_cvi.compiler.forms.affine import Affine, Part
from pyro_cvi.compiler.forms.walks import find_walks
from pyro_cvi.compiler.recording.recorder import stand_in
from pyro_cvi.factors.gaussian.bases import Basis, Whitening
from pyro_cvi.tracing.graph import Node
from pyro_cvi.tracing.trace import Trace
from pyro_cvi.utils.numerics import compact


def _whitened(name: str, trace: Trace) -> tuple[Whitening, dict[Node, Affine]]:
    prior, source, space = trace.correlated[name], trace.sources[name], trace.workspace
    shape, length = source.shape, source.shape[-1]
    root, shift = space.real(compact(prior.root)), stand_in(space.real(prior.shift)).expand(shape)
    index = space.arange(source.numel).reshape(*shape[:-1], 1, length)
    forms = {
        source: Affine(shape, shift, (Part(name, source.numel, root, index),)),
        prior.white: Affine.of_latent(name, shape, space),
    }
    root = root if root.numel() == length**2 else root.expand(*shape, length)
    return Whitening(shift.reshape(-1, length), root.reshape(-1, length, length)), forms


def choose_bases(
    trace: Trace, gaussians: Collection[str]
) -> tuple[dict[str, Basis], dict[Node, Affine]]:
    """The basis of each latent that has one, and the forms that follow from them."""
    latents = trace.latents
    free = [name for name in gaussians if latents[name].is_real and not latents[name].is_local]
    # Selecting one of several correlated vectors is cheaper in their own coordinates.
    whitened = (
        () if any(each.states for each in latents.values()) else trace.correlated.keys() & free
    )
    densities = (term.density for term in trace.terms if isinstance(term.density, Node))
    sources = [trace.sources[name] for name in free if name not in whitened]
    walks, forms = find_walks(densities, sources, trace.workspace)
    bases: dict[str, Basis] = dict(walks)
    for name in whitened:
        bases[name], own = _whitened(name, trace)
        forms |= own
    return bases, forms
