"""The manual's code runs, its links lead somewhere, and its layers are the package's."""

import ast
import graphlib
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import gpytorch
import pyro
import pytest
import torch

import pyro_cvi
from tests.gp import models

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
A_FILE = "# pyro_cvi/"  # such a block is one to add to the package


def blocks(name):
    return re.findall(r"```python\n(.*?)```", PAGES[name].read_text(), re.DOTALL)


def what_a_script_has():
    train_x, f = models.curve(30)
    likelihood = gpytorch.likelihoods.BernoulliLikelihood()
    mll = gpytorch.mlls.VariationalELBO(likelihood, models.Model(models.grid(4)), 30)
    mll.model.covar_module.requires_grad_(False)
    kernel = gpytorch.kernels.RBFKernel().requires_grad_(False)
    own = {"train_x": train_x, "train_y": models.labels(f), "test_x": train_x, "mll": mll}
    own |= {"kernel": kernel, "likelihood": likelihood, "steps": 2, "x_new": torch.ones(2, 3)}
    return own | vars(pyro.infer) | {"Adam": pyro.optim.Adam, "pyro_cvi": pyro_cvi}


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing", "ignore:CVI did not converge")
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_the_code_runs(name, float32, tmp_path, monkeypatch):
    """Each page goes on from the README's first program."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pyro_cvi.posterior.diagnostics.importance.DRAWS", 100)
    monkeypatch.setattr("pyro_cvi.posterior.diagnostics.arviz.DRAWS", 50)
    names, first = what_a_script_has(), blocks("README.md")[0]
    for block in [first, *(x for x in blocks(name) if x != first and not x.startswith(A_FILE))]:
        exec(block.replace("num_samples=500", "num_samples=5"), names)
    assert names["result"].converged


def test_each_kind_of_extension_takes_one_file(tmp_path):
    shutil.copytree(ROOT / "pyro_cvi", tmp_path / "pyro_cvi")
    files = [block for block in blocks("extending.md") if block.startswith(A_FILE)]
    assert len(files) == 4
    for block in files:
        (tmp_path / block.split()[1]).write_text(block)
    script = (ROOT / "tests" / "extended.py").read_text()
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_the_api_page_is_that_of_the_docstrings():
    page = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["page"]()
    assert PAGES["api.md"].read_text() == page, "run ./run docs"


def test_every_example_is_run():
    tests = (ROOT / "tests" / "test_examples.py").read_text()
    assert not [x.stem for x in ROOT.glob("examples/[a-z]*.py") if f'"{x.stem}"' not in tests]


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / path if path else PAGES[name]
        assert target.exists()
        titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in (re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in titles)


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pyro_cvi"):
            is_package = (ROOT / node.module.replace(".", "/")).is_dir()
            yield from (
                f"{node.module}.{x.name}" if is_package else node.module for x in node.names
            )


def test_imports_run_one_way():
    table = PAGES["development.md"].read_text().split("| in `pyro_cvi/`")[1].split("\n\n")[0]
    cells = (row.split("|")[1] for row in table.splitlines()[2:])
    layers = [name for cell in cells for name in re.findall(r"`(\w+)", cell)]
    files = (x for x in ROOT.glob("pyro_cvi/**/*.py") if x.stem != "__init__")
    graph = {".".join(x.relative_to(ROOT).with_suffix("").parts): {*imports_of(x)} for x in files}
    graphlib.TopologicalSorter(graph).prepare()
    for module, others in graph.items():
        height = layers.index(module.split(".")[1])
        assert not [x for x in others if layers.index(x.split(".")[1]) > height], module
