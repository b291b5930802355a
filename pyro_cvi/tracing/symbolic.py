"""A tensor that holds a real value and records how it was computed from the latents.

The value keeps shapes, control flow, modules and validation working. Soundness rests on one
rule: whatever a call does with a latent is either recorded as a node or noted as an escape.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions.utils import vec_to_tril_matrix
from torch.nn import functional

from pyro_cvi.tracing.behaviour import Behaviour, observe
from pyro_cvi.tracing.bounds import is_inequality
from pyro_cvi.tracing.call_arguments import canonical
from pyro_cvi.tracing.deferred import is_large, may_be_large, stand_ins
from pyro_cvi.tracing.graph import Node, call_node, leaves, map_call, map_nested
from pyro_cvi.tracing.links import simplified
from pyro_cvi.tracing.operations import (
    COPIES,
    CUTS,
    ELEMENTWISE,
    INDEXING,
    OPAQUE,
    POINTWISE,
    Function,
    Meaning,
    Op,
    functions,
    interpret,
    is_listed,
    name_of,
)
from pyro_cvi.tracing.ordinal import repairs_ordinal
from pyro_cvi.tracing.primitives import cut_gradient
from pyro_cvi.tracing.rewrites import REWRITES
from pyro_cvi.tracing.running_sums import with_scales_outside
from pyro_cvi.tracing.softmax import with_normalizer_outside
from pyro_cvi.tracing.tails import with_exact_tail
from pyro_cvi.tracing.tape import (
    Tape,
    frames,
    is_called_by_user,
    is_validating,
    validating_constraint,
)
from pyro_cvi.tracing.writes import assigned, owns_its_memory

# These read a tensor's shape, type or device, and never its values.
_METADATA = functions(
    """shape size dim ndim ndimension numel nelement __len__ dtype device layout requires_grad
    is_leaf grad_fn is_cuda is_cpu is_mps is_meta is_sparse is_nested is_quantized names stride
    is_contiguous is_floating_point is_complex is_inference element_size get_device __hash__
    result_type"""
)
# These reduce the outcome of a check to one truth value.
_CHECKS = functions("__bool__ _is_all_true _is_any_true")
_BELOW = functions("le lt __le__ __lt__")
_ABOVE = functions("ge gt __ge__ __gt__")
_COMPARISONS = _BELOW | _ABOVE | functions("eq __eq__")
# These allocate their result, so it is never a view of an argument.
_ALWAYS_NEW = (Op.ADD, Op.SUB, Op.MUL, Op.DIV, Op.POW, Op.MATMUL)
# These take only a shape, type or device from their first argument.
_TEMPLATED = functions(
    """zeros_like ones_like empty_like full_like rand_like randn_like randint_like
    new_zeros new_ones new_empty new_full new_tensor new"""
)
_CASTS = functions("to type type_as float double half bfloat16 long int bool cpu cuda")
_RESHAPES = functions("reshape view flatten unflatten ravel squeeze unsqueeze")
_EXPANSIONS = functions("expand broadcast_to")
_RESTRUCTURING = _CASTS | _RESHAPES | _EXPANSIONS
# The shape of the result, or a side effect, depends on the values.
_UNTRACEABLE = functions(
    """nonzero argwhere masked_select unique unique_consecutive backward requires_grad_
    register_hook retain_grad"""
) | {torch.autograd.grad, torch.autograd.backward}
# The shapes of these results do not depend on the values of an integer or boolean argument. Other
# functions may read a size from one.
_FIXED_SHAPE = INDEXING | functions("sum all any cumsum prod amax amin cat stack")
# The operators that edit a tensor in place.
_AUGMENTED = functions(
    "__setitem__ __iadd__ __isub__ __imul__ __itruediv__ __ipow__ __iand__ __ior__ __ixor__"
)
# The edits that the analysis can see through, each with a function that returns its result.
_OUT_OF_PLACE: dict[Function, Function] = {
    func: getattr(torch, name)
    for name in ("add", "sub", "mul", "div")
    for func in functions(f"{name}_ __i{name}__")
}
_OUT_OF_PLACE[Tensor.__setitem__] = lambda target, index, new: assigned(target, index, new, traced)
_FILLS_TRIANGLE = vec_to_tril_matrix.__code__  # in the bijection onto correlation factors
_FULL_PRECISION = (torch.float32, torch.float64)
_AS_LISTED = Behaviour()  # for a call that is not observed, since the tables describe it


class Symbolic(Tensor):
    """A tensor that depends on latents, with its value and its node in the expression graph.

    It holds no storage of its own, so that no code path can read the value unobserved.
    """

    example: Tensor  # the value, or a stand-in of its shape while it is deferred
    deferred: Callable[[], Tensor] | None  # computes the value, if that has been put off
    node: Node
    tape: Tape
    aliased: bool  # shares memory with another tensor, which an edit in place would change too

    @staticmethod
    def __new__(cls: Any, concrete: Tensor, node: Node, tape: Tape) -> "Symbolic":
        self = Tensor._make_wrapper_subclass(
            cls, concrete.shape, dtype=concrete.dtype, device=concrete.device
        )
        self.__dict__.update(example=concrete, deferred=None, node=node, tape=tape, aliased=False)
        return self

    def __init__(self, concrete: Tensor, node: Node, tape: Tape) -> None:
        pass

    @property
    def concrete(self) -> Tensor:
        """The value as a plain tensor, which is computed now if it was deferred."""
        if self.deferred is not None:
            self.example, self.deferred = self.deferred(), None
        return self.example

    @classmethod
    def __torch_function__(
        cls, func: Function, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        """Intercept a torch call on a symbolic tensor, to record it or to note an escape."""
        if func in _METADATA and type(args[0]) is Symbolic and len(args) == 1 and not kwargs:
            return func(args[0].example)
        return _Call(func, tuple(args), kwargs or {}).run()

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Function, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        """Run a kernel that was handed a symbolic tensor directly, and note an escape."""
        # Reached only by code that bypasses __torch_function__: TorchScript, torch.tensor(z).
        return _Call(func, tuple(args), kwargs or {}).escape("hands a latent to compiled code")


def concrete(value: Any) -> Any:
    """Return the plain value of a symbolic tensor, and anything else unchanged."""
    return value.concrete if isinstance(value, Symbolic) else value


def _example(value: Any) -> Any:
    """Like ``concrete``, but return the stand-in for a deferred value without computing it."""
    return value.example if isinstance(value, Symbolic) else value


def traced(value: Any) -> bool:
    """Whether the value depends on a latent of a run that is still being recorded."""
    return isinstance(value, Symbolic) and value.tape.recording


def _edited_copy(func: Function, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Apply the in-place function ``func`` to a copy of ``target``, and return the copy."""
    copy = target.clone()
    func(copy, *args, **kwargs)
    return copy


def _share_memory(first: Tensor, second: Tensor) -> bool:
    """Whether both tensors are dense and use the same storage."""
    if first.layout != torch.strided or second.layout != torch.strided:
        return False
    return first.untyped_storage().data_ptr() == second.untyped_storage().data_ptr()


class _Call:
    """One call of a torch function with a symbolic tensor among its arguments."""

    def __init__(self, func: Function, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.func = func
        self.args = args
        self.kwargs = kwargs
        self.leaves = leaves((args, kwargs) if kwargs else args)
        self.inputs: list[Symbolic] = list(filter(traced, self.leaves))
        self.behaviour = _AS_LISTED

    def run(self) -> Any:
        """Return the result of the call, and record the call in the graph or note an escape.

        The first cases need no node for this call: metadata, templates, validation, and functions
        that are rewritten in simpler ones. Then come writes and calls that cannot be traced. Any
        other call gets a node, and its value is computed now or deferred.
        """
        if self.func in _METADATA:
            return self.evaluate(_example)
        if not self.inputs:
            return self.evaluate()
        self.args, self.kwargs = canonical(self.func, self.args, self.kwargs, self.leaves)
        func, args, kwargs = self.func, self.args, self.kwargs
        if func is Tensor.new_zeros and any(frame.f_code is _FILLS_TRIANGLE for frame in frames()):
            # Zeros that are part of the graph, so that writing a latent into them is no escape.
            return functional.pad(args[0][..., :0], (0, args[1][-1] ** 2)).reshape(args[1]).clone()
        if func in _TEMPLATED and args and traced(args[0]):
            return func(args[0].example, *args[1:], **kwargs)
        if func in _CHECKS and self.inputs[0].deferred and is_validating():
            return True  # the entries that were selected are checked where they are sampled
        if func in _CHECKS and func is not Tensor.__bool__:
            return self.evaluate()
        if func in _COMPARISONS and not self.is_deferred and self.note_validation():
            return self.evaluate()  # a plain result keeps the rest of the check out of the graph
        if func in REWRITES and kwargs.get("out") is None:
            rewritten = REWRITES[func](*args, **kwargs)
            if rewritten is not NotImplemented:
                return rewritten
        name = name_of(func)
        if kwargs.get("out") is not None:
            return self.escape(f"writes the result of '{name}' on a latent into another tensor")
        if func in _AUGMENTED or name.endswith("_") or kwargs.get("inplace"):
            return self.edit_in_place(name)
        if self.is_untraceable():
            return self.escape(f"applies '{name}', which cannot be traced, to a latent")
        stand_ins = self.stand_ins()
        if stand_ins is not None:
            return self.defer(stand_ins)
        if is_listed(func) or func in _RESTRUCTURING:
            return self.record(self.evaluate())
        return self.record_unlisted(name)

    def note_validation(self) -> bool:
        """Return whether this comparison is part of torch's validation.

        If so, and if it tests a bound, its (lower, upper) pair is added to the tape.
        """
        constraint = validating_constraint()
        if constraint is None:
            return False
        if self.func in _BELOW or self.func in _ABOVE:
            lower, upper = self.args if self.func in _BELOW else self.args[::-1]
            # Other comparisons only test a sum or a norm against a tolerance.
            if is_inequality(constraint) or (isinstance(lower, (int, float)) and lower == 0):
                self.inputs[0].tape.comparisons.append((lower, upper))
        return True

    def observed(self) -> Any:
        """Evaluate the call, and set ``behaviour`` from the kernels that it runs."""
        values = [tensor.concrete for tensor in self.inputs]
        result, self.behaviour = observe(self.evaluate, values)
        self.inputs[0].tape.has_random_node |= self.behaviour.random_state is not None
        return result

    def record_unlisted(self, name: str) -> Any:
        """Evaluate and record a call of a function that the tables in ``operations`` do not list.

        It is an escape instead if the call writes to an argument or reads the memory layout.
        """
        tensors = [concrete(leaf) for leaf in self.leaves if isinstance(leaf, Tensor)]
        versions = [(tensor, tensor._version) for tensor in tensors if not tensor.is_inference()]
        result = self.observed()
        if any(tensor._version != version for tensor, version in versions):
            self.inputs[0].tape.note_escape(f"writes to an argument of '{name}' beside a latent")
        elif self.behaviour.reads_layout:
            self.inputs[0].tape.note_escape(f"reads a latent's memory layout with '{name}'")
        else:
            return self.record(result)
        return result

    @property
    def is_deferred(self) -> bool:
        """Whether the value of some traced argument has not been computed yet."""
        return self.inputs[0].tape.defers and any(tensor.deferred for tensor in self.inputs)

    def stand_ins(self) -> Any:
        """Return stand-ins for the results if the call is to be deferred, and otherwise None.

        A call is deferred if an argument is, or if its results are large. Its ``behaviour`` is
        then the one observed on the meta device.
        """
        if not self.inputs[0].tape.defers:
            return None
        has_deferred_input = self.is_deferred
        examples = [tensor.example for tensor in self.inputs]
        if not has_deferred_input and not may_be_large(self.func, self.args, examples):
            return None
        args, kwargs = map_nested(_example, (self.args, self.kwargs))
        results, behaviour = stand_ins(self.func, args, kwargs, examples[0].device)
        if self.func not in _RESTRUCTURING:
            self.behaviour = behaviour
        if results is not None and (has_deferred_input or is_large(results)):
            return results
        return None

    def defer(self, stand_ins: Any) -> Any:
        """Record the call, and return symbolic results whose values are computed on first use."""

        def wrap(stand_in: Tensor, output: int | None) -> Tensor:
            if self.func in _CASTS and not traced(self.args[0]):
                return self.evaluate(_example)
            wrapped = Symbolic(stand_in, self.final_node(stand_in, output), self.inputs[0].tape)
            if output is None:
                wrapped.deferred = self.evaluate
            else:
                wrapped.deferred = lambda: self.evaluate()[output]
            # Whether this is a view is not known, so no edit in place may be recorded.
            for tensor in (wrapped, *self.inputs):
                tensor.aliased = True
            return wrapped

        if isinstance(stand_ins, Tensor):
            return wrap(stand_ins, None)
        return type(stand_ins)([wrap(part, output) for output, part in enumerate(stand_ins)])

    def evaluate(self, unwrap: Callable[[Any], Any] = concrete) -> Any:
        """Call the function on the plain tensors that ``unwrap`` gives, and record nothing."""
        args, kwargs = map_call(unwrap, self.args, self.kwargs)
        # A symbolic tensor in a container that is not searched then meets __torch_dispatch__.
        with torch._C.DisableTorchFunctionSubclass():
            return self.func(*args, **kwargs)

    def escape(self, how: str) -> Any:
        """Note that a latent leaves the graph in the way ``how`` describes, and evaluate."""
        for tensor in self.inputs:
            tensor.tape.note_escape(how)
        return self.evaluate()

    def is_untraceable(self) -> bool:
        """Whether the result's shape, or a side effect, may depend on the values of latents."""
        func = self.func
        if func in _UNTRACEABLE or (func is torch.where and len(self.args) == 1):
            return True
        discrete = [
            tensor
            for tensor in self.inputs
            if not (tensor.example.is_floating_point() or tensor.example.is_complex())
        ]
        if func is Tensor.__getitem__:
            return any(
                tensor.example.dtype == torch.bool and tensor is not self.args[0]
                for tensor in discrete
            )
        if not discrete or any(func in known for known in (_FIXED_SHAPE, _CASTS, COPIES)):
            return False
        op = interpret(func, self.args, self.kwargs).op
        if func in _RESHAPES or func in _EXPANSIONS or op is Op.MOVE:
            return any(tensor is not self.args[0] for tensor in discrete)
        return op not in ELEMENTWISE

    def graph_arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return the arguments with nodes for traced tensors, and held constants for the others."""
        tape = self.inputs[0].tape

        def to_graph(leaf: Any) -> Any:
            if traced(leaf):
                return leaf.node
            if isinstance(leaf, Tensor):
                return tape.hold(concrete(leaf))
            return leaf

        return map_call(to_graph, self.args, self.kwargs)

    def record(self, result: Any) -> Any:
        """Return the result with each of its tensors made symbolic.

        A result that is not made of tensors has taken a latent's value into Python, which is an
        escape. ``NotImplemented`` and the name of a type say nothing about the value.
        """
        if isinstance(result, Tensor):
            return self.wrap(result, None)
        if isinstance(result, (tuple, list)) and all(isinstance(part, Tensor) for part in result):
            return type(result)([self.wrap(part, output) for output, part in enumerate(result)])
        if result is not NotImplemented and not (self.func in _CASTS and isinstance(result, str)):
            how = f"reads a latent's value into Python with '{name_of(self.func)}'"
            self.inputs[0].tape.note_escape(how)
        return result

    def wrap(self, result: Tensor, output: int | None) -> Tensor:
        """Make one result symbolic, and mark it and any argument whose memory it shares.

        ``output`` is the result's position if the function returns several, and otherwise None.
        """
        if self.func in _CASTS and not traced(self.args[0]):
            return result  # the latent only supplied a type
        for tensor in self.inputs:
            if result is tensor.example:
                return tensor
        node = self.final_node(result, output)
        wrapped = Symbolic(result, node, self.inputs[0].tape)
        if node.meaning.op in _ALWAYS_NEW:
            return wrapped
        for leaf in self.leaves:
            if isinstance(leaf, Tensor) and _share_memory(result, _example(leaf)):
                wrapped.aliased = True
                if isinstance(leaf, Symbolic):
                    leaf.aliased = True
        return wrapped

    def final_node(self, result: Tensor, output: int | None) -> Node:
        """Return the call's node after the graph rewrites, with any cut in its gradient."""
        node = with_exact_tail(simplified(self.node(result, output)))
        node = with_scales_outside(with_normalizer_outside(node), result.device)
        if self.func in CUTS or not torch.is_grad_enabled():
            return self.cut(node)
        return node

    def cut(self, node: Node) -> Node:
        """Return a copy of the node that marks where the model stops the gradient.

        The tape keeps the cuts that the user's own code makes. A node that is not of a floating
        type is returned unchanged.
        """
        if not node.dtype.is_floating_point:
            return node
        meaning = Meaning(Op.COPY, (node,))
        node = call_node(cut_gradient, (node,), {}, node, meaning=meaning, label="detach")
        if is_called_by_user():
            self.inputs[0].tape.cuts.add(node)
        return node

    def node(self, result: Tensor, output: int | None) -> Node:
        """Return the node for one result of the call.

        Copies, casts, reshapes and expansions are each recorded as one function, however the model
        spells them.
        """
        func = self.func
        args, kwargs = self.graph_arguments()
        first = args[0] if args else None
        if isinstance(first, Node):
            copy = Meaning(Op.COPY, (first,))
            if func in COPIES:
                return call_node(Tensor.clone, (first,), {}, result, meaning=copy)
            if func in _CASTS:
                exact = first.dtype.is_floating_point and result.dtype in _FULL_PRECISION
                target = {"device": result.device, "dtype": result.dtype}
                return call_node(
                    Tensor.to, (first,), target, result, meaning=copy if exact else None
                )
            if result.dtype == first.dtype and (func in _RESHAPES or func in _EXPANSIONS):
                plain = Tensor.reshape if func in _RESHAPES else Tensor.expand
                return call_node(plain, (first, tuple(result.shape)), {}, result)
        # Arithmetic in half precision or on complex numbers is not the arithmetic of the rules.
        inexact = result.is_complex() or (
            result.is_floating_point() and result.dtype not in _FULL_PRECISION
        )
        meaning = None
        if inexact:
            meaning = OPAQUE
        elif self.behaviour.is_elementwise and output is None:
            meaning = POINTWISE
        return call_node(
            func, args, kwargs, result, output=output, meaning=meaning, behaviour=self.behaviour
        )

    def edit_in_place(self, name: str) -> Any:
        """Run a call that edits its first argument, and give that tensor a node for its new value.

        Only an edit of a tensor that shares no memory can be recorded. Any other is an
        escape, apart from the writes in ``OrderedLogistic``'s constructor.
        """
        target = self.args[0] if self.args else None
        if not isinstance(target, Symbolic) and repairs_ordinal():
            return self.evaluate()
        if self.is_first_write(target):
            return self.edit_plain_tensor(name)
        if not isinstance(target, Symbolic) or not traced(target) or target.aliased:
            return self.escape(f"edits a shared tensor in place with '{name}' and a latent")
        edited = self.edited(target)
        if edited is not None:
            self.evaluate()
            target.node = edited.node
            target.aliased = False  # the views that spelled the edit are gone
            return None if self.func is Tensor.__setitem__ else target
        if self.func in _UNTRACEABLE or self.has_latent_index():
            return self.escape(f"applies '{name}', which cannot be traced, to a latent")
        if self.func is Tensor.detach_:
            target.node = self.cut(target.node)
            return target
        args, kwargs = self.graph_arguments()
        result = self.observed()
        if tuple(target.concrete.shape) != target.node.shape:
            target.tape.note_escape(f"changes a latent's shape in place with '{name}'")
            raise RuntimeError("a symbolic tensor cannot change shape")
        # A replay must not edit its inputs, so the node gets the function's out-of-place form.
        func = self.func
        if kwargs.get("inplace"):
            kwargs = {**kwargs, "inplace": False}
        elif name.endswith("_"):
            func = getattr(Tensor, name[:-1], func)
        if func is Tensor.masked_fill and len(args) == 3:
            original, mask, fill = args
            func = torch.where
            args = (mask, fill, original)
        # No algebra is claimed for any other edit, only that an elementwise one is elementwise.
        meaning = POINTWISE if interpret(func, args, kwargs).op in ELEMENTWISE else OPAQUE
        if meaning is OPAQUE:
            func = functools.partial(_edited_copy, self.func)
            args, kwargs = self.graph_arguments()
        target.node = call_node(
            func, args, kwargs, target.node, meaning=meaning, label=name, behaviour=self.behaviour
        )
        return target if result is target.concrete else result

    def edited(self, target: Tensor) -> Symbolic | None:
        """Return what the target will hold after the edit, if known operations can spell that."""
        if self.func not in _OUT_OF_PLACE or self.kwargs or not target.is_floating_point():
            return None
        edited = _OUT_OF_PLACE[self.func](target, *self.args[1:])
        is_alike = traced(edited) and (edited.shape, edited.dtype) == (target.shape, target.dtype)
        return edited if is_alike else None

    def is_first_write(self, target: Any) -> bool:
        """Whether a latent is being written into a plain tensor that has its memory to itself."""
        if type(target) is not Tensor or self.func not in _OUT_OF_PLACE or self.kwargs:
            return False
        return target.is_floating_point() and owns_its_memory(target)

    def edit_plain_tensor(self, name: str) -> Any:
        """Run the edit, and make its target symbolic for the rest of the run.

        The model goes on using that very object, so its class is changed and not its name.
        """
        target, tape = self.args[0], self.inputs[0].tape
        edited = self.edited(target.clone())
        if edited is None:
            return self.escape(f"edits a shared tensor in place with '{name}' and a latent")
        self.evaluate()
        example = target.view_as(target)
        target.__class__ = Symbolic
        vars(target).update(example=example, deferred=None, node=edited.node, tape=tape)
        target.aliased = False
        tape.borrowed.append(target)
        return None if self.func is Tensor.__setitem__ else target

    def has_latent_index(self) -> bool:
        """Whether an integer or boolean function of latents may choose the elements to edit."""
        if self.func is Tensor.masked_fill_:
            return False  # it is recorded as a ``where``, whose condition may be latent
        return any(not tensor.example.is_floating_point() for tensor in self.inputs[1:])
