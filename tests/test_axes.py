"""Shared code decides by traits, and never by which family or structure it holds."""

import ast
import inspect
import re
from pathlib import Path

import pyro_cvi
from pyro_cvi.factors.catalogue import FACTORS, FAMILIES

PACKAGE = Path(pyro_cvi.__file__).parent
SHARED = [path for path in PACKAGE.rglob("*.py") if PACKAGE / "factors" not in path.parents]


def factor_classes():
    found = (kind for factor in FACTORS.values() for kind in inspect.getmro(factor))
    return {kind.__name__ for kind in found} | {x.structure.__name__ for x in FACTORS.values()}


def decisions(path):
    """Every node of a module but those in assertions, which only inform the type checker."""
    pending = [ast.parse(path.read_text())]
    while pending:
        node = pending.pop()
        if not isinstance(node, ast.Assert):
            yield node
            pending += ast.iter_child_nodes(node)


def names_in(nodes):
    return {x.id for node in nodes for x in ast.walk(node) if isinstance(x, ast.Name)}


def test_no_shared_code_tests_a_factors_class():
    classes, found = factor_classes() - {"Factor"}, []
    for path in SHARED:
        for node in decisions(path):
            is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
            if is_call and node.func.id in ("isinstance", "issubclass"):
                named = names_in(node.args[1:])
            elif isinstance(node, ast.Compare):
                named = names_in(node.comparators)
            else:
                continue
            found += [f"{path.name}:{node.lineno}" for _ in named & classes]
    assert not found


def test_no_shared_code_compares_a_tag():
    tags = {*FACTORS, *FAMILIES, *(factor.structure.key for factor in FACTORS.values())}
    found = []
    for path in SHARED:
        for node in decisions(path):
            is_of_a_factor = isinstance(node, ast.Compare) and re.search(
                r"\b(key|tag|family|structure)\b", ast.unparse(node.left)
            )
            constants = (x.value for x in ast.walk(node) if isinstance(x, ast.Constant))
            if is_of_a_factor and tags.intersection(constants):
                found.append(f"{path.name}:{node.lineno}")
    assert not found


def test_one_module_decides_convergence():
    writers = {
        path.name
        for path in PACKAGE.rglob("*.py")
        for node in decisions(path)
        if isinstance(node, ast.keyword) and node.arg == "converged"
    }
    assert writers == {"stopping.py"}
