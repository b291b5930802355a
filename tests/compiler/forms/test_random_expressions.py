"""Whatever form is claimed for a random program must reproduce it at other points."""

import random
from collections import Counter

import pytest
import torch

from pyro_cvi.compiler.forms.affine import Affine
from pyro_cvi.compiler.forms.algebra import Forms
from pyro_cvi.compiler.forms.pieces import Body
from pyro_cvi.compiler.forms.splitter import Splitter
from pyro_cvi.compiler.forms.statistics import Statistics
from pyro_cvi.compiler.forms.walks import find_walks
from pyro_cvi.tracing.graph import Node, ancestors, replay
from pyro_cvi.tracing.symbolic import Symbolic
from pyro_cvi.tracing.tape import Tape
from pyro_cvi.utils.numerics import Workspace
from tests.compiler.forms.expressions import SHAPES, Expression
from tests.helpers import assert_close

SPACE = Workspace(torch.device("cpu"))


def point(scale=1.0):
    return {name: scale * torch.randn(shape) for name, shape in SHAPES.items()}


def traced(expression):
    tape = Tape()
    sources = {name: Node(s, torch.float64, frozenset([name]), name) for name, s in SHAPES.items()}
    result = expression({name: Symbolic(x, sources[name], tape) for name, x in point().items()})
    assert tape.escape is None
    return result.node, sources


def derived(node):
    forms = Forms(SPACE)
    forms.extend(node)
    return forms


def evaluate(form, values):
    if not isinstance(form, Affine):
        return form.coef * evaluate(form.exponent, values).exp()
    reads = (
        (part.coef * values[part.latent].reshape(-1)[part.index]).sum(-1) for part in form.parts
    )
    return sum(reads, form.offset).expand(form.shape)


def evaluate_piece(piece, values, sources):
    if piece.body is Body.OPAQUE:
        program = [node for node in ancestors([piece.node]) if node.func]
        body = replay(program, {sources[name]: x for name, x in values.items()})[
            piece.node
        ].flatten()
        body = body if piece.positions is None else body[piece.positions]
    elif piece.body is Body.FUNCTION:
        body = piece.function(evaluate(piece.predictor, values)[None], slice(None))[0]
    elif piece.body is Body.CUBATURE:
        columns = torch.stack([evaluate(form, values) for form in piece.cubature.columns])
        body = piece.cubature.function(columns[None], slice(None))[0]
    elif piece.body is Body.PRODUCT:
        left, right = (
            evaluate(side.table, values)[side.row]
            for side in (piece.product.left, piece.product.right)
        )
        body = (
            evaluate(piece.predictor, values) + piece.product.coef * (left * right).sum(-1)
        ) ** 2
    elif piece.body is Body.ONE:
        body = 1.0
    else:
        body = evaluate(piece.predictor, values) ** (2 if piece.body is Body.SQUARE else 1)
    scale = evaluate(piece.exponent, values).exp() if piece.exponent else 1.0
    return (piece.weight * scale * body).sum()


@pytest.mark.parametrize("seed", range(4))
def test_affine_programs_are_all_recognized(seed):
    rng = random.Random(seed)
    for _ in range(150):
        expression = Expression(rng, nonlinear=0)
        node, _ = traced(expression)
        form, values = derived(node).get(node), point(10)
        assert isinstance(form, Affine)
        assert_close(evaluate(form, values), expression(values), rtol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_claimed_forms_and_pieces_hold_elsewhere(seed):
    rng, seen = random.Random(seed), Counter()
    for _ in range(250):
        expression = Expression(rng, nonlinear=0.35)
        node, sources = traced(expression)
        forms, values = derived(node), point(2)
        truth = expression(values)
        if form := forms.get(node):
            seen[type(form).__name__] += 1
            assert_close(evaluate(form, values), truth, rtol=1e-9)
        splitter = Splitter(Forms(SPACE), {})
        plain = splitter.split(node)
        for split in filter(None, (plain, splitter.integrated(node, plain, set(SHAPES)))):
            seen.update(piece.body for piece in split.pieces)
            shares = (evaluate_piece(piece, values, sources) for piece in split.pieces)
            assert_close(sum(shares, split.constant), truth.sum(), rtol=1e-9)
    unreached = {Body.QUADRATIC, Body.CONDITIONAL}
    assert set(seen) | {Body.PRODUCT} == {"Affine", "Monomial", *Body} - unreached


@pytest.mark.parametrize("seed", range(2))
def test_forms_hold_in_the_coordinates_of_walks(seed, monkeypatch):
    monkeypatch.setattr("pyro_cvi.compiler.forms.walks._SHORTEST", 1)
    rng, levels = random.Random(seed), Counter()
    for _ in range(150):
        first, second, twice = Expression(rng, 0), Expression(rng, 0), rng.random() < 0.5

        def expression(v, first=first, second=second, twice=twice):
            walk = first(v).reshape(-1).cumsum(0) if first(v).dim() < 2 else first(v).cumsum(-2)
            return (walk.cumsum(0) if twice else walk) + second(v).sum()

        (node, sources), values = traced(expression), point(3)
        bases, given = find_walks([node], list(sources.values()), SPACE)
        forms = Forms(SPACE, Statistics(dict(given)))
        forms.extend(node)
        own = values | {name: x.inverse(values[name].reshape(-1)) for name, x in bases.items()}
        assert_close(evaluate(forms.get(node), own), expression(values), atol=1e-6, rtol=1e-6)
        for name, basis in bases.items():
            levels[len(basis.previous)] += 1
            matrix = basis.forward(torch.eye(values[name].numel()))
            assert_close(basis.log_det(), matrix.slogdet()[1], atol=1e-6)
    assert levels[1] > 5 and levels[2] > 5


def test_a_product_with_the_data_shares_its_memory():
    x = torch.randn(50, 3)
    for expression in (lambda v: x @ v["a"], lambda v: (x * v["a"]).sum(-1)):
        node, _ = traced(expression)
        (part,) = derived(node).get(node).parts
        assert part.coef.data_ptr() == x.data_ptr()
        assert part.index.numel() == 3
