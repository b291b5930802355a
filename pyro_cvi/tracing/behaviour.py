"""Learn from torch how a function that has no rule behaves, by watching one call of it.

Every alias and compound function comes down to a few of torch's kernels. Their schemas and tags say
whether they are elementwise, random, or bound to the memory layout. Nothing says whether a kernel
is continuous, so those that are known to be are listed here, and any other is assumed to jump.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pyro_cvi.tracing.randomness import random_state


class Continuity(IntEnum):
    """How a result depends on the latents among its arguments, from the best case to the worst."""

    SMOOTH = 0
    KINKED = 1
    JUMPS = 2


@dataclass(frozen=True)
class Behaviour:
    """What one observed call showed about a function. The defaults stand for no finding."""

    continuity: Continuity = Continuity.SMOOTH
    is_elementwise: bool = False
    reads_layout: bool = False  # the result depends on strides, which the graph does not keep
    random_state: list[Tensor] | None = None  # of torch's generators before a call that draws


_SMOOTH_KERNELS = frozenset(
    [
        "add",
        "sub",
        "rsub",
        "mul",
        "div",
        "true_divide",
        "neg",
        "reciprocal",
        "pow",
        "square",
        "sqrt",
        "rsqrt",
        "exp",
        "exp2",
        "expm1",
        "log",
        "log2",
        "log10",
        "log1p",
        "logaddexp",
        "logaddexp2",
        "xlogy",
        "special_xlog1py",
        "special_entr",
        "logit",
        "sigmoid",
        "log_sigmoid_forward",
        "softplus",
        "erf",
        "erfc",
        "erfinv",
        "special_erfcx",
        "special_ndtri",
        "special_log_ndtr",
        "lgamma",
        "digamma",
        "polygamma",
        "mvlgamma",
        "igamma",
        "igammac",
        "special_zeta",
        "i0",
        "special_i0e",
        "special_i1",
        "special_i1e",
        "special_bessel_j0",
        "special_bessel_j1",
        "special_modified_bessel_i0",
        "special_modified_bessel_i1",
        "sinc",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "acosh",
        "atanh",
        "deg2rad",
        "rad2deg",
        "ldexp",
        "lerp",
        "addcmul",
        "addcdiv",
        "hypot",
        "elu",
        "celu",
        "gelu",
        "silu",
        "mish",
        "glu",
        "where",
        "masked_fill",
        "fill",
        "zero",
        "copy",
        "_to_copy",
        "clone",
        "_unsafe_view",
        "alias",
        "lift_fresh",
        "conj_physical",
        "zeros_like",
        "ones_like",
        "empty_like",
        "full_like",
        "new_zeros",
        "new_ones",
        "new_empty",
        "new_full",
        "cat",
        "stack",
        "flip",
        "roll",
        "rot90",
        "repeat",
        "repeat_interleave",
        "tril",
        "triu",
        "diag_embed",
        "block_diag",
        "constant_pad_nd",
        "reflection_pad1d",
        "reflection_pad2d",
        "reflection_pad3d",
        "replication_pad1d",
        "replication_pad2d",
        "replication_pad3d",
        "im2col",
        "col2im",
        "pixel_shuffle",
        "pixel_unshuffle",
        "index",
        "_unsafe_index",
        "index_select",
        "gather",
        "take",
        "embedding",
        "index_put",
        "_index_put_impl",
        "index_add",
        "index_copy",
        "index_fill",
        "put",
        "scatter",
        "scatter_add",
        "masked_scatter",
        "masked_select",
        "select_scatter",
        "slice_scatter",
        "diagonal_scatter",
        "unsafe_split",
        "split_with_sizes_copy",
        "sum",
        "nansum",
        "mean",
        "prod",
        "cumsum",
        "cumprod",
        "logsumexp",
        "logcumsumexp",
        "var",
        "std",
        "var_mean",
        "std_mean",
        "trace",
        "_softmax",
        "_safe_softmax",
        "_log_softmax",
        "mm",
        "bmm",
        "mv",
        "dot",
        "vdot",
        "addmm",
        "addmv",
        "addr",
        "addbmm",
        "baddbmm",
        "_trilinear",
        "linalg_cross",
        "_sparse_addmm",
        "_sparse_mm",
        "_cdist_forward",
        "_pdist_forward",
        "_euclidean_dist",
        "linalg_vector_norm",
        "dist",
        "convolution",
        "avg_pool2d",
        "avg_pool3d",
        "_adaptive_avg_pool2d",
        "_adaptive_avg_pool3d",
        "upsample_nearest1d",
        "upsample_nearest2d",
        "upsample_nearest3d",
        "upsample_linear1d",
        "upsample_bilinear2d",
        "upsample_bicubic2d",
        "upsample_trilinear3d",
        "native_batch_norm",
        "_native_batch_norm_legit",
        "cudnn_batch_norm",
        "native_layer_norm",
        "native_group_norm",
        "native_dropout",
        "mkldnn_rnn_layer",
        "_cudnn_rnn",
        "_thnn_fused_lstm_cell",
        "_thnn_fused_gru_cell",
        "_scaled_dot_product_flash_attention_for_cpu",
        "_scaled_dot_product_flash_attention",
        "_scaled_dot_product_efficient_attention",
        "mse_loss",
        "binary_cross_entropy",
        "binary_cross_entropy_with_logits",
        "soft_margin_loss",
        "nll_loss_forward",
        "nll_loss2d_forward",
        "_fft_r2c",
        "_fft_c2r",
        "_fft_c2c",
        "complex",
        "polar",
        "cholesky",
        "linalg_cholesky_ex",
        "cholesky_solve",
        "cholesky_inverse",
        "linalg_inv_ex",
        "_linalg_solve_ex",
        "linalg_solve_triangular",
        "triangular_solve",
        "_linalg_det",
        "_linalg_slogdet",
        "linalg_matrix_exp",
        "linalg_pinv",
    ]
)
_KINKED_KERNELS = frozenset(
    [
        "abs",
        "clamp",
        "clamp_min",
        "clamp_max",
        "maximum",
        "minimum",
        "fmax",
        "fmin",
        "relu",
        "leaky_relu",
        "_prelu_kernel",
        "rrelu_with_noise",
        "hardtanh",
        "hardsigmoid",
        "hardswish",
        "softshrink",
        "max",
        "min",
        "amax",
        "amin",
        "aminmax",
        "cummax",
        "cummin",
        "sort",
        "topk",
        "kthvalue",
        "median",
        "nanmedian",
        "renorm",
        "scatter_reduce",
        "index_reduce",
        "huber_loss",
        "smooth_l1_loss",
        "max_pool2d_with_indices",
        "max_pool3d_with_indices",
        "adaptive_max_pool2d",
        "adaptive_max_pool3d",
        "grid_sampler_2d",
        "grid_sampler_3d",
    ]
)
# The position of the order p of a norm among the kernel's arguments.
_ORDER_POSITIONS = {"linalg_vector_norm": 1, "_pdist_forward": 1, "_cdist_forward": 2, "dist": 2}
# These give continuous values, and vectors whose signs and order are arbitrary.
_SPECTRAL_KERNELS = frozenset(["_linalg_eigh", "_linalg_svd"])


def _continuity(kernel: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Continuity:
    """Return how continuous one call of a kernel is. An unknown kernel is assumed to jump."""
    name = kernel.overloadpacket.__name__.removesuffix("_")
    if kwargs.get("rounding_mode") is not None:
        return Continuity.JUMPS
    if name in _ORDER_POSITIONS and len(args) > _ORDER_POSITIONS[name]:
        order = args[_ORDER_POSITIONS[name]]
        if order != 2:
            return Continuity.JUMPS if order == 0 else Continuity.KINKED
    if name in _SPECTRAL_KERNELS:
        gives_vectors = len(args) < 3 or args[2]
        return Continuity.JUMPS if gives_vectors else Continuity.KINKED
    if kernel.is_view or torch.Tag.inplace_view in kernel.tags or name in _SMOOTH_KERNELS:
        return Continuity.SMOOTH
    return Continuity.KINKED if name in _KINKED_KERNELS else Continuity.JUMPS


def _tensors(nest: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nest) if isinstance(leaf, Tensor)]


class _KernelWatch(TorchDispatchMode):
    """Lists the kernels that a call runs, and finds the worst continuity of those on latents."""

    def __init__(self, latents: Iterable[Tensor]) -> None:
        super().__init__()
        # The tensors that depend on latents, by identity. Each entry keeps its tensor alive, so
        # that the identity is not reused.
        self.dependent = {id(tensor): tensor for tensor in latents}
        self.kernels: list[Any] = []
        self.continuity = Continuity.SMOOTH
        self.random_state: list[Tensor] | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import its compiler, which takes a second

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        """Run one kernel, and mark its results as dependent on latents if any argument is."""
        kwargs = kwargs or {}
        self.kernels.append(func)
        if torch.Tag.nondeterministic_seeded in func.tags and self.random_state is None:
            self.random_state = random_state()
        result = func(*args, **kwargs)
        inputs = [tensor for tensor in _tensors((args, kwargs)) if id(tensor) in self.dependent]
        if inputs and result is not None:  # without a result, a kernel only checks for errors
            self.continuity = max(self.continuity, _continuity(func, args, kwargs))
            if not all(tensor.is_floating_point() or tensor.is_complex() for tensor in inputs):
                self.continuity = Continuity.JUMPS
            self.dependent.update((id(tensor), tensor) for tensor in _tensors(result))
        return result


def observe(call: Callable[[], Any], latents: Iterable[Tensor]) -> tuple[Any, Behaviour]:
    """Run the call, and return its result and its behaviour in the arguments ``latents``.

    Continuity is judged only for those of the ``latents`` that have a floating type.
    """
    with _KernelWatch(tensor for tensor in latents if tensor.is_floating_point()) as watch:
        result = call()
    kernels = watch.kernels
    is_pointwise = bool(kernels) and all(torch.Tag.pointwise in kernel.tags for kernel in kernels)
    first_arguments = kernels[0]._schema.arguments if kernels else ()
    return result, Behaviour(
        continuity=watch.continuity,
        is_elementwise=is_pointwise and watch.random_state is None,
        reads_layout=any(argument.name == "storage_offset" for argument in first_arguments),
        random_state=watch.random_state,
    )
