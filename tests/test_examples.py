import re
import runpy
import sys
from pathlib import Path

import pyro
import pytest

ROOT = Path(__file__).parent.parent


def run_example(name, monkeypatch, *options):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", [name, *map(str, options)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_logistic_regression(float32, tmp_path, monkeypatch, capsys):
    plot = tmp_path / "losses.png"
    run_example("logistic_regression", monkeypatch, "--svi-steps", 50, "--plot", plot)
    output = capsys.readouterr().out
    assert "quadrature" in output and "slopes[29]" in output
    assert float(re.search(r"accuracy ([\d.]+)%", output)[1]) > 94
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "name, pattern, low, high",
    [
        ("gaussian_mixture", r"index\): ([\d.]+)", 0.85, 1),
        ("topic_model", r"fitted one: ([\d.]+)", 0, 0.15),
        ("from_svi", r"CVI after 1: Beta\(([\d.]+), 14.00\)", 16, 16),
        ("gaussian_process", r"accuracy: ([\d.]+)%", 80, 100),
        ("module_style", r"accuracy: ([\d.]+)%", 96, 100),
        ("time_series", r"two sds: ([\d.]+)%", 88, 100),
        ("hidden_markov", r"recovered: ([\d.]+)%", 93, 100),
        ("language_model", r"of theta: ([\d.]+)", 0, 0.25),
        ("hierarchical_logistic", r"two sds: ([\d.]+)%", 85, 100),
        ("gamma_shape", r"Algorithm 1: ([\d.]+)", 2.7, 3.3),
        ("gamma_factors", r"covariance: ([\d.]+)", 0, 0.25),
    ],
)
def test_examples_recover_the_truth(name, pattern, low, high, float32, monkeypatch, capsys):
    run_example(name, monkeypatch)
    assert low <= float(re.search(pattern, capsys.readouterr().out)[1]) <= high


@pytest.mark.parametrize(
    "name, pattern, low, high, options",
    [
        ("correlated_topics", r"a correlation: ([\d.]+)", 0, 0.2, []),
        ("disease_mapping", r"fitted risks: ([\d.]+)", 0, 0.2, []),
        ("robust_gp", r"square error: ([\d.]+)", 0, 0.12, []),
        ("variable_selection", r"in a weight: ([\d.]+)", 0, 0.7, []),
        ("gp_hyperparameters", r"noise sd: ([\d.]+)", 0.12, 0.3, []),
        ("poisson_gamma", r"explained: ([\d.]+)%", 55, 100, ["--steps", 30]),
        ("count_matrix", r"true programs: ([\d.]+)", 0.95, 1, ["--svi-steps", 30]),
    ],
)
def test_examples_with_a_plot(
    name, pattern, low, high, options, float32, tmp_path, monkeypatch, capsys
):
    run_example(name, monkeypatch, "--plot", plot := tmp_path / "plot.png", *options)
    assert low <= float(re.search(pattern, capsys.readouterr().out)[1]) <= high
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name, options", [("gp_boundary", []), ("gp_digits", ["--epochs", 3])])
def test_gpytorch_examples(name, options, float32, tmp_path, monkeypatch, capsys):
    run_example(name, monkeypatch, "--plot", plot := tmp_path / "plot.png", *options)
    assert float(re.search(r"accuracy: ([\d.]+)%", capsys.readouterr().out)[1]) > 90
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_training_script_resumes_where_it_stopped(float32, tmp_path, monkeypatch, capsys):
    options = "--batch-size", 4000, "--epochs"
    for epochs in (1, 3):
        pyro.clear_param_store()
        run_example(
            "training_script", monkeypatch, *options, epochs, "--checkpoint", tmp_path / "x"
        )
    resumed = capsys.readouterr().out
    pyro.clear_param_store()
    run_example("training_script", monkeypatch, *options, 3)
    assert resumed == capsys.readouterr().out and float(resumed.split()[-1]) < 0.1
