"""One rule per operation, from the forms of its operands to the form of its result.

A node has a form only if a rule proves it. Values are never probed: relu, clamp and abs look
affine at almost every point.

A rule takes the forms found so far, the node and its operands, each of which is a node or a
constant. It returns the form of the node, or None if it cannot prove one.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_cvi.compiler.forms.affine import Affine, Form, Monomial
from pyro_cvi.compiler.forms.contraction import (
    Labels,
    TooLarge,
    check_size,
    contract,
    contract_selection,
    einsum_labels,
    matmul_labels,
)
from pyro_cvi.compiler.forms.matrices import (
    Precision,
    as_precision,
    cholesky,
    general_log_det,
    inverse,
)
from pyro_cvi.compiler.forms.routes import shape_of, sources
from pyro_cvi.compiler.forms.sparse import is_sparse_data, sparse_product
from pyro_cvi.compiler.forms.statistics import Statistics
from pyro_cvi.compiler.recording.recorder import stand_in
from pyro_cvi.tracing.graph import Node, ancestors
from pyro_cvi.tracing.operations import Op
from pyro_cvi.utils.numerics import Workspace, compact

# A float32 matrix with at least this many elements stays in float32, to save a copy twice its size.
_NARROW = 2**16


class Forms:
    """Derives and stores the affine or monomial form of every node that has one.

    ``statistics`` supplies forms for some nodes, which take the place of derived ones.
    """

    def __init__(self, space: Workspace, statistics: Statistics | None = None) -> None:
        self.space = space
        self.statistics = statistics or Statistics()
        self._forms: dict[Node, Form] = {}
        self._seen: set[Node] = set()
        self._constants: dict[Hashable, tuple[Tensor, Tensor]] = {}

    def extend(self, root: Node) -> list[Node]:
        """Derive the forms below a root, and return the nodes that were new, parents first."""
        new_nodes = ancestors([root], stop=self._seen)
        given = self.statistics.forms
        self._seen.update(new_nodes)
        for node in new_nodes:
            form = given[node] if node in given else self._derive(node)
            if form is not None:
                self._forms[node] = form
        return new_nodes

    def get(self, node: Node) -> Form | None:
        return self._forms.get(node)

    def constant(self, value: Any) -> Tensor:
        """Return a number or tensor in the working type, without the repeats made by ``expand``.

        A learnable dense tensor is replaced by its ``stand_in``.
        """
        if not isinstance(value, Tensor) or value.layout != torch.strided:
            return self.space.real(value)
        value = compact(value)
        # The data is met once for each state of a discrete latent, and should be widened once.
        key = value.data_ptr(), value.shape, value.stride(), value.dtype, value.requires_grad
        if key not in self._constants:
            self._constants[key] = value, stand_in(self.space.real(value))
        return self._constants[key][1]

    def matrix(self, value: Tensor) -> Tensor:
        """Convert an operand as ``constant`` does, but leave large float32 data in float32."""
        is_plain = value.layout == torch.strided and not value.requires_grad
        is_large = is_plain and value.dtype == torch.float32 and compact(value).numel() >= _NARROW
        return value.to(self.space.device) if is_large else self.constant(value)

    def affine(self, operand: Any) -> Affine | None:
        """Return the affine form of a node or constant, or None if it has none."""
        if not isinstance(operand, Node):
            return Affine(shape_of(operand), self.constant(operand))
        form = self.get(operand)
        return form if isinstance(form, Affine) else None

    def monomial(self, operand: Any) -> Monomial | None:
        """Return the monomial form of a node or constant, or None if it has none."""
        if not isinstance(operand, Node):
            return Monomial(self.constant(operand), Affine(shape_of(operand), self.space.zeros()))
        form = self.get(operand)
        if not isinstance(form, Monomial):
            return None
        if form.latents:
            return form
        # Callers take the coefficient of a monomial without latents for its value.
        exponent = form.exponent
        return Monomial(
            form.coef * exponent.offset.exp(), Affine(exponent.shape, self.space.zeros())
        )

    def _derive(self, node: Node) -> Form | None:
        """Apply the rule for the node's operation, and return None if it proves no form."""
        if not node.dtype.is_floating_point:
            return None
        if node.func is None:
            return Affine.of_latent(node.label, node.shape, self.space)
        rule = _RULES.get(node.meaning.op)
        if rule is _log_det:
            # This rule sees through a Cholesky factor, so its parent need not have a form.
            total = _log_det(self, node, node.meaning.operands[0])
            return total.expanded(node.shape) if isinstance(total, Affine) else None
        if rule is None or not all(parent in self._forms for parent in node.parents):
            return None
        try:
            if node.meaning.op not in _CONTRACTIONS:
                for parent in node.parents:
                    _check_rows(node, self._forms[parent])
            form = rule(self, node, *node.meaning.operands)
            if form is not None:
                _check_rows(node, form)
        except TooLarge:
            return None
        # Constants were compacted, which may have hidden some of the broadcasting.
        if isinstance(form, Monomial):
            return Monomial(form.coef, form.exponent.expanded(node.shape))
        return form and form.expanded(node.shape)


def _check_rows(node: Node, form: Form) -> None:
    """Raise ``TooLarge`` if laying out the form for each element of the node takes too much."""
    affine = form.exponent if isinstance(form, Monomial) else form
    if affine.slots > 1:
        check_size(node.numel * affine.slots, sum(part.stored.numel() for part in affine.parts))


def _add(forms: Forms, node: Node, left: Any, right: Any) -> Form | None:
    """Return the form of ``left ± right``, if both are affine or the result is a monomial."""
    sign = 1 if node.meaning.op is Op.ADD else -1
    first, second = forms.affine(left), forms.affine(right)
    if first and second:
        return first + (second if sign == 1 else second.times(forms.constant(-1)))
    left_monomial, right_monomial = forms.monomial(left), forms.monomial(right)
    if left_monomial is None or right_monomial is None:
        return None
    signed = Monomial(sign * right_monomial.coef, right_monomial.exponent)
    return _add_monomials(forms, left_monomial, signed)


def _add_monomials(forms: Forms, first: Monomial, second: Monomial) -> Monomial | None:
    """Return the sum of two monomials, in the two cases where it is again a monomial.

    The sum is either 1 - x for a two-element simplex, or each element has at most one nonzero term.
    """
    for constant, variable in ((first, second), (second, first)):
        if not constant.latents and (complement := forms.statistics.complement(constant, variable)):
            return complement
    # As in z * a + (1 - z) * b, where each element has only one of the two.
    takes_first = second.coef == 0
    if not (takes_first | (first.coef == 0)).all():
        return None
    exponent = first.exponent.masked(takes_first) + second.exponent.masked(~takes_first)
    return Monomial(first.coef + second.coef, exponent.pruned().packed())


def _log1p(forms: Forms, node: Node, operand: Node) -> Form | None:
    """Return the affine form of log(1 + x), if 1 + x is a monomial, as for x = -p with a Beta p."""
    one, monomial = forms.monomial(1), forms.monomial(operand)
    total = one and monomial and _add_monomials(forms, one, monomial)
    return total and total.log()


def _multiply(forms: Forms, node: Node, left: Any, right: Any) -> Form | None:
    """Return the form of an affine operand times a constant, or of a product of monomials."""
    for one, other in ((left, right), (right, left)):
        if not isinstance(other, Node) and (affine := forms.affine(one)):
            factor = forms.constant(other)
            return affine.times(factor).pruned() if factor.numel() == 1 else affine.times(factor)
    first, second = forms.monomial(left), forms.monomial(right)
    return first and second and first.times(second)


def _divide(forms: Forms, node: Node, top: Any, bottom: Any) -> Form | None:
    """Return the form of an affine operand over a constant, or of a quotient of monomials."""
    if not isinstance(bottom, Node) and (affine := forms.affine(top)):
        return affine.times(1 / forms.constant(bottom))
    first, second = forms.monomial(top), forms.monomial(bottom)
    return first and second and first.times(second.power(forms.constant(-1)))


def _power(forms: Forms, node: Node, base: Any, power: Any) -> Form | None:
    """Return the form of a monomial to a constant power, or a positive number to an affine one."""
    if not isinstance(power, Node):
        monomial = forms.monomial(base)
        return monomial and monomial.power(forms.constant(power))
    if isinstance(base, (int, float)) and base > 0 and (exponent := forms.affine(power)):
        return Monomial(forms.space.ones(), exponent.times(forms.constant(base).log()))
    return None


def _exp(forms: Forms, node: Node, operand: Node) -> Form | None:
    exponent = forms.affine(operand)
    return exponent and Monomial(forms.space.ones(), exponent)


def _log(forms: Forms, node: Node, operand: Node) -> Form | None:
    monomial = forms.monomial(operand)
    return monomial and monomial.log()


def _abs(forms: Forms, node: Node, operand: Node) -> Form | None:
    monomial = forms.monomial(operand)
    return monomial and Monomial(monomial.coef.abs(), monomial.exponent)


def _nonzero(forms: Forms, node: Node, operand: Node) -> Form | None:
    """Return the monomial with its zero elements replaced by the node's least probability."""
    monomial = forms.monomial(operand)
    if monomial is None:
        return None
    is_zero = monomial.coef == 0
    if not is_zero.any():
        return monomial
    coef = torch.where(is_zero, node.meaning.detail, monomial.coef)
    return Monomial(coef, monomial.exponent.masked(~is_zero).pruned())


def _logsumexp(forms: Forms, node: Node, operand: Node) -> Form | None:
    """Return the constant zero, if the operand holds the logs of a simplex on its last axis."""
    logs = forms.affine(operand)
    is_last_axis = node.meaning.detail in (-1, len(operand.shape) - 1)
    if logs and is_last_axis and forms.statistics.sums_to_one(Monomial(forms.space.ones(), logs)):
        return forms.affine(0)
    return None


def _xlogy(forms: Forms, node: Node, x: Any, y: Any) -> Form | None:
    """Return the form of x log y, for affine x and constant y, or constant x and monomial y."""
    if not isinstance(y, Node):
        affine = forms.affine(x)
        return affine and affine.times(forms.constant(y).log())
    if isinstance(x, Node):
        return None
    monomial = forms.monomial(y)
    if monomial is None:
        return None
    factor = forms.constant(x)
    return monomial.log().times(factor).masked(factor != 0)


def _rearrange(
    forms: Forms, operands: Sequence[Any], move: Callable[[list[Affine]], Affine]
) -> Form | None:
    """Apply a rule that only moves elements to affine forms, or to both halves of monomials."""
    affines = list(filter(None, map(forms.affine, operands)))
    if len(affines) == len(operands):
        return move(affines).pruned()
    monomials = list(filter(None, map(forms.monomial, operands)))
    if len(monomials) < len(operands):
        return None
    coef = move([Affine(form.exponent.shape, form.coef) for form in monomials]).offset
    return Monomial(coef, move([form.exponent for form in monomials]).pruned().packed())


def _where(forms: Forms, node: Node, condition: Any, *branches: Any) -> Form | None:
    """Return the form of a choice between two branches under a constant condition."""
    if isinstance(condition, Node):
        return None
    keep = compact(condition).to(forms.space.device, torch.bool)
    return _rearrange(forms, branches, lambda both: both[0].masked(keep) + both[1].masked(~keep))


def _same(forms: Forms, node: Node, operand: Node) -> Form | None:
    return forms.get(operand)


def _reshape(forms: Forms, node: Node, operand: Node) -> Form | None:
    return _rearrange(forms, [operand], lambda only: only[0].reshaped(node.shape))


def _move(forms: Forms, node: Node, *operands: Any) -> Form | None:
    """Return the form of an indexing or a join, by taking each element from its source."""
    if node.func is Tensor.select and len(node.args) == 3:
        _, axis, position = node.args
        return _rearrange(forms, operands, lambda only: only[0].selected(axis, position))
    routes = list(sources(node, forms.space))

    def move(affines: list[Affine]) -> Affine:
        taken = (form.taken(route.positions) for form, route in zip(affines, routes, strict=True))
        return Affine.total(
            form if route.chosen is None else form.masked(route.chosen)
            for form, route in zip(taken, routes, strict=True)
        )

    return _rearrange(forms, [route.operand for route in routes], move) if routes else None


def _contract(
    forms: Forms, operands: Sequence[Any], inputs: Sequence[Labels], output: Labels
) -> Form | None:
    """Return the form of an einsum of one node with constants; None if there are several nodes.

    ``inputs`` labels the axes of each operand, and ``output`` those of the result.
    """
    labelled = list(zip(operands, inputs, strict=True))
    (operand, labels), *others = (pair for pair in labelled if isinstance(pair[0], Node))
    form = forms.get(operand)
    if others or form is None:
        return None
    constant = forms.matrix if isinstance(form, Affine) else forms.constant
    constants = [
        (constant(value).expand(value.shape), names)
        for value, names in labelled
        if value is not operand
    ]
    if isinstance(form, Affine):
        return contract(form, labels, constants, output)
    return contract_selection(form, labels, constants, output)


def _sum(forms: Forms, node: Node, operand: Node) -> Form | None:
    """Return the form of a sum over some axes. A whole simplex sums to the constant one."""
    summed, _ = node.meaning.detail
    axes = range(len(operand.shape))
    monomial = forms.monomial(operand)
    if monomial and summed == [len(axes) - 1] and forms.statistics.sums_to_one(monomial):
        return forms.monomial(1)
    total = _contract(forms, [operand], [axes], [axis for axis in axes if axis not in summed])
    if isinstance(total, Monomial):
        coef = Affine(total.exponent.shape, total.coef).reshaped(node.shape).offset
        return Monomial(coef, total.exponent.reshaped(node.shape))
    return total and total.reshaped(node.shape)


def _cumsum(forms: Forms, node: Node, operand: Node) -> Form | None:
    """Return the form of a running sum, as the product with a lower triangle of ones."""
    axes = range(len(operand.shape))
    if not axes:
        return forms.get(operand)
    axis = axes[node.meaning.detail]
    length = operand.shape[axis]
    check_size(length * length)
    output: Labels = ["upto" if other == axis else other for other in axes]
    triangle = forms.space.ones(length, length).tril()
    return _contract(forms, [triangle, operand], [["upto", axis], axes], output)


def _matmul(forms: Forms, node: Node, left: Any, right: Any) -> Form | None:
    """Return the form of a matrix product with one constant side. A left side may be sparse."""
    if is_sparse_data(left) and (vector := forms.affine(right)) and len(vector.shape) == 1:
        return sparse_product(left, vector, forms.space)
    return _contract(forms, [left, right], *matmul_labels(shape_of(left), shape_of(right)))


def _einsum(forms: Forms, node: Node, *operands: Any) -> Form | None:
    shapes = [shape_of(operand) for operand in operands]
    return _contract(forms, operands, *einsum_labels(node.meaning.detail, shapes))


def _solve(forms: Forms, node: Node, matrix: Any, right: Any) -> Form | None:
    """Return the form of a solve with a constant triangle, as the product with its inverse."""
    if isinstance(matrix, Node):
        return None
    identity = forms.space.ones(matrix.shape[-1]).diag()
    triangle = forms.constant(matrix)
    triangle = triangle.expand(*triangle.shape[:-2], *matrix.shape[-2:])
    inverse = torch.linalg.solve_triangular(triangle, identity, **node.meaning.detail)
    return _matmul(forms, node, inverse, right)


def precision(forms: Forms, matrix: Any, power: int) -> Precision | None:
    """Return the precision that a matrix operand stands for, or None if it has no known form.

    ``power`` is 1 if the matrix is a precision, -1 if it is a covariance, and -2 if it is the lower
    Cholesky factor of a covariance.
    """
    factor = matrix
    while isinstance(factor, Node) and factor.meaning.op in (Op.EXPAND, Op.COPY):
        factor = factor.parents[0]
    if power == -2 and isinstance(factor, Node) and factor.meaning.op is Op.CHOLESKY:
        matrix, power = factor.parents[0], -1
    form = forms.get(matrix) if isinstance(matrix, Node) else forms.monomial(matrix)
    return as_precision(form, power, forms.statistics, forms.space) if form else None


def _log_det(forms: Forms, node: Node, matrix: Any) -> Affine | None:
    found = precision(forms, matrix, node.meaning.detail)
    return found.log_det() if found else None


def _general_log_det(forms: Forms, node: Node, matrix: Node) -> Form | None:
    form = forms.get(matrix)
    return form and general_log_det(form, forms.statistics)


def _inverse(forms: Forms, node: Node, matrix: Node) -> Form | None:
    form = forms.get(matrix)
    return form and inverse(form, forms.statistics)


def _cholesky(forms: Forms, node: Node, matrix: Node) -> Form | None:
    monomial = forms.monomial(matrix)
    return monomial and cholesky(monomial)


_CONTRACTIONS: dict[Op, Callable[..., Form | None]] = {
    Op.SUM: _sum,
    Op.CUMSUM: _cumsum,
    Op.MATMUL: _matmul,
    Op.EINSUM: _einsum,
    Op.SOLVE: _solve,
}
_RULES: dict[Op, Callable[..., Form | None]] = {
    Op.COPY: _same,
    Op.EXPAND: _same,
    Op.ADD: _add,
    Op.SUB: _add,
    Op.MUL: _multiply,
    Op.DIV: _divide,
    Op.POW: _power,
    Op.EXP: _exp,
    Op.LOG: _log,
    Op.LOG1P: _log1p,
    Op.ABS: _abs,
    Op.NONZERO: _nonzero,
    Op.LOGSUMEXP: _logsumexp,
    Op.XLOGY: _xlogy,
    Op.LOG_DET: _log_det,
    Op.GENERAL_LOG_DET: _general_log_det,
    Op.INVERSE: _inverse,
    Op.CHOLESKY: _cholesky,
    Op.WHERE: _where,
    Op.RESHAPE: _reshape,
    Op.MOVE: _move,
    **_CONTRACTIONS,
}
