"""The examples of the README and the manual run as they are written."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from events import hyperparameters

import torchprobit

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize(
    "page",
    [
        "../README",
        "tutorial",
        "results",
        "responses",
        "mixed",
        "truncated",
        "data",
        "covariances",
        "random-effects",
        "relatives",
        "scales",
    ],
)
def test_the_docs_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL), {}
    assert blocks
    for block in blocks:
        exec(block, names)
    if page in ("mixed", "random-effects", "relatives"):
        shown = re.search(r"```text\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL)[1].splitlines()
        assert set(shown) - {"..."} <= set(names["result"].summary().splitlines())
    if page == "tutorial":
        assert (tmp_path / "coefficients.png").stat().st_size > 1000
        assert (names["effects"].lower > 0).all()
    if page == "truncated":
        assert (names["loss"].correlation - names["truth"]).abs().max() < 4 * 2 / np.sqrt(len(names["labels"]))


def write_files_of(page, folder):
    for name, text in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def test_the_page_on_extending_works(tmp_path):
    page = (DOCS / "extending.md").read_text()
    write_files_of(page, tmp_path)
    words = shlex.split(re.search(r"PYTHONPATH=\. (.*)", page)[1])
    paths = os.pathsep.join([".", os.environ.get("PYTHONPATH", ".")])
    subprocess.run([sys.executable, "-m", *words], cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, check=True)
    (folder,) = (tmp_path / "outputs/runs").iterdir()
    assert hyperparameters(folder)["sampler"].string_value == "crude"
    assert torchprobit.load(folder).nobs == 50

    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[1:]), names)
    assert names["result"].converged
    estimate = names["estimate"]
    assert ((estimate.parameters.beta - 1).abs() < 4 * estimate.covariance.diagonal()[:3].sqrt()).all()


def test_the_tutorials_kernel_passes_the_check_and_is_measured(command, tmp_path, monkeypatch):
    page = (DOCS / "kernel-tutorial.md").read_text()
    write_files_of(page, tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path("check_langevin.py")
    command(*shlex.split(re.search(r"^torchprobit (.*)", page, re.MULTILINE)[1]), "experiment.particles=256")
    table = pd.read_csv("alone/samplers.csv")
    assert set(table.sampler) == {"smc", "gibbs", "langevin"}
    assert table.rmse.notna().all()
    exec(re.sub(r" \+ \(noise.square.*", "", Path("langevin.py").read_text()), names := {})
    with pytest.raises(AssertionError, match="standard errors from the truth"):
        torchprobit.testing.check(names["Langevin"]())
