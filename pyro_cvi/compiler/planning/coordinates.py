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
    """Return the basis u = shift + root c of a latent with a correlated Normal prior.

    The second result has the forms in c of the latent's source u and of its whitened node.
    """
    prior = trace.correlated[name]
    source = trace.sources[name]
    space = trace.workspace
    shape = source.shape
    length = shape[-1]
    root = space.real(compact(prior.root))
    shift = stand_in(space.real(prior.shift)).expand(shape)
    index = space.arange(source.numel).reshape(*shape[:-1], 1, length)
    forms = {
        source: Affine(shape, shift, (Part(name, source.numel, root, index),)),
        prior.white: Affine.of_latent(name, shape, space),
    }
    if root.numel() != length**2:  # the vectors do not all share one matrix
        root = root.expand(*shape, length)
    return Whitening(shift.reshape(-1, length), root.reshape(-1, length, length)), forms


def choose_bases(
    trace: Trace, gaussians: Collection[str]
) -> tuple[dict[str, Basis], dict[Node, Affine]]:
    """Return the basis of each of the ``gaussians`` that gets one, and the forms that follow.

    A latent with a correlated prior is whitened, and increments that the model sums are held as
    their running sums. Only real latents that are not local get a basis.
    """
    latents = trace.latents
    eligible = [name for name in gaussians if latents[name].is_real and not latents[name].is_local]
    whitened: Collection[str] = ()
    # A discrete latent may select one of several correlated vectors, which is cheaper unwhitened.
    if not any(latent.states for latent in latents.values()):
        whitened = trace.correlated.keys() & eligible
    densities = (term.density for term in trace.terms if isinstance(term.density, Node))
    sources = [trace.sources[name] for name in eligible if name not in whitened]
    walks, forms = find_walks(densities, sources, trace.workspace)
    bases: dict[str, Basis] = dict(walks)
    for name in whitened:
        bases[name], whitened_forms = _whitened(name, trace)
        forms |= whitened_forms
    return bases, forms
