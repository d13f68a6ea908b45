"""The examples of the README and the manual run as they are written, and print what the pages show."""

import io
import os
import re
import runpy
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from events import hyperparameters

import torchprobit

DOCS = Path(__file__).parents[1] / "docs"
#: An example, and the output that the page shows for it.
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")
#: These have files to write first, and so have tests of their own.
WITH_FILES = ("extending.md", "kernel-tutorial.md")
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]


def is_same_line(shown, printed):
    """Numbers may differ by rounding, and by the Monte Carlo error that another kind of CPU brings."""
    if NUMBER.sub("#", shown).replace("─", "").split() != NUMBER.sub("#", printed).replace("─", "").split():
        return False
    for one, other in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        last_digit = 10.0 ** Decimal(one).as_tuple().exponent
        if abs(float(one) - float(other)) > 1.01 * last_digit + np.clip(0.01 * abs(float(one)), 0.002, 0.2):
            return False
    return True


def run_examples(examples):
    """Returns the names that they define."""
    names = {}
    for code, shown in examples:
        with redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        assert bool(shown) == bool(printed.getvalue()), f"This example prints:\n{printed.getvalue()}"
        remaining = iter(printed.getvalue().splitlines())
        for line in (line for line in shown.splitlines() if line.strip() not in ("", "...")):
            assert any(is_same_line(line, each) for each in remaining), f"{line!r} is not in:\n{printed.getvalue()}"
    return names


def test_stale_output_is_noticed():
    run_examples([("print('age  0.5231 kept')", "age 0.5233 kept\n")])
    for stale in "age 0.5431 kept", "sex 0.5231 kept", "":
        with pytest.raises(AssertionError):
            run_examples([("print('age  0.5231 kept')", stale)])


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.name not in WITH_FILES and EXAMPLE.search(page.read_text())],
    ids=lambda page: page.stem,
)
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples(EXAMPLE.findall(page.read_text()))
    if page.stem == "tutorial":
        assert (tmp_path / "coefficients.png").stat().st_size > 1000
    if page.stem == "truncated":
        assert (names["loss"].correlation - names["truth"]).abs().max() < 4 * 2 / np.sqrt(len(names["labels"]))


def write_files_of(page, folder):
    for name, text in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.slow
def test_the_page_on_extending_works(tmp_path):
    page = (DOCS / "extending.md").read_text()
    write_files_of(page, tmp_path)
    words = shlex.split(re.search(r"PYTHONPATH=\. (.*)", page)[1])
    paths = os.pathsep.join([".", os.environ.get("PYTHONPATH", ".")])
    subprocess.run([sys.executable, "-m", *words], cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, check=True)
    (folder,) = (tmp_path / "outputs/runs").iterdir()
    assert hyperparameters(folder)["sampler"].string_value == "crude"
    assert torchprobit.load(folder).nobs == 50

    names = run_examples(EXAMPLE.findall(page)[1:])
    assert names["result"].converged
    estimate = names["estimate"]
    assert ((estimate.parameters.beta - 1).abs() < 4 * estimate.covariance.diagonal()[:3].sqrt()).all()


@pytest.mark.slow
def test_the_tutorials_kernel_passes_the_check_and_is_measured(command, tmp_path, monkeypatch):
    page = (DOCS / "kernel-tutorial.md").read_text()
    write_files_of(page, tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path("check_langevin.py")
    smaller = "experiment.particles=256", "experiment.budget=4096", "experiment.runs=4"
    command(*shlex.split(re.search(r"^torchprobit (.*)", page, re.MULTILINE)[1]), *smaller)
    table = pd.read_csv("alone/samplers.csv")
    assert set(table.sampler) == {"smc", "gibbs", "langevin"}
    assert table.rmse.notna().all()
    exec(re.sub(r" \+ \(noise.square.*", "", Path("langevin.py").read_text()), names := {})
    with pytest.raises(AssertionError, match="standard errors from the truth"):
        torchprobit.testing.check(names["Langevin"]())
