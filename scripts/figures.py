"""Draws the manual's pictures into docs/images, by running the examples of its pages.

Usage: figures.py [tutorial | convergence | factors | groups | kernel | ablation | sweep | peers] ...; by default all.

`sweep` also takes the TensorBoard screenshot, for which it needs Chromium on the path.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from typing import Any

import pandas as pd
from tensorboard.program import TensorBoard

import torchprobit
from torchprobit.data import six_cities
from torchprobit.results.plots import error_against_time, new_figure

DOCS = Path(__file__).resolve().parents[1] / "docs"
IMAGES = DOCS / "images"


def blocks(page: str, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL)


def run_python(page: str) -> dict[str, Any]:
    exec("".join(blocks(page, "python")), names := {})
    return names


def run_shell(script: str) -> None:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-ec", script], env=os.environ | {"PATH": path}, check=True)


def tutorial() -> None:
    run_python("tutorial")
    for picture in Path().glob("*.png"):
        shutil.copy(picture, IMAGES)


def convergence() -> None:
    result = torchprobit.fit("wheeze ~ age * smoke", six_cities(), id="child", occasion="age", start="independent")
    result.plot("convergence").savefig(IMAGES / "convergence.png")


def factors() -> None:
    names = run_python("covariances")
    for name in "clusters", "biplot":
        names[name].savefig(IMAGES / f"{name}.png", dpi=75)


def groups() -> None:
    run_python("random-effects")["figure"].savefig(IMAGES / "caterpillar.png", dpi=90)


def kernel() -> None:
    for name, text in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", (DOCS / "kernel-tutorial.md").read_text(), re.DOTALL):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    run_shell(blocks("kernel-tutorial", "sh")[0])
    shutil.copy("alone/samplers.png", IMAGES / "kernel.png")


def ablation() -> None:
    run_shell("torchprobit experiment=ablation hydra.run.dir=.")
    shutil.copy("ablation.png", IMAGES)


def sweep() -> None:
    run_shell(blocks("sweeps", "sh")[0].splitlines()[0] + " hydra.sweep.dir=sweep")
    shutil.copy("sweep/comparison.png", IMAGES)
    if (browser := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        sys.exit("The TensorBoard screenshot needs Chromium on the path.")
    board = TensorBoard()
    board.configure(logdir="sweep", host="127.0.0.1", port=0, load_fast="false")
    view = "tagFilter=Overview/[1236]&smoothing=0&forceSVG=true&runColorGroup=regex:sampler=([a-z]%2B)"
    address = f"{board.launch()}?{view}#timeseries"
    time.sleep(5)  # It reads the events in the background.
    quiet = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-sync"]
    quiet += ["--disable-component-update", f"--user-data-dir={Path('browser').resolve()}"]
    quiet += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    picture = ["--window-size=1500,1060", "--virtual-time-budget=20000", f"--screenshot={IMAGES / 'tensorboard.png'}"]
    subprocess.run([browser, *quiet, *picture, address], check=True, capture_output=True, timeout=120)


def peers() -> None:
    """From the first table of the benchmarks' page, whose last columns are seconds and error on two tables."""
    lines = re.search(r"(^\|.*\n)+", (DOCS / "benchmarks.md").read_text(), re.MULTILINE)[0].splitlines()[2:]
    table = pd.DataFrame([[cell.strip() for cell in line.split("|")[1:-1]] for line in lines])
    figure = new_figure(9, 3.6)
    panels = figure.subplots(1, 2)
    for axes, first, title in zip(panels, (-4, -2), ("2,000 rows, 6 outcomes", "1,000 rows, 8 outcomes"), strict=True):
        for place, (system, rows) in enumerate(table.groupby(0, sort=False)):
            seconds, errors = (pd.to_numeric(rows.iloc[:, column], errors="coerce") for column in (first, first + 1))
            known = seconds.notna()
            axes.plot(seconds[known], errors[known], "o-", color=f"C{place}", label=system)
        error_against_time(axes)
        axes.set(title=title, xlabel="seconds on one core")
    panels[0].set_ylabel("largest error, in standard errors")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(IMAGES / "peers.png")


if __name__ == "__main__":
    drawings = {
        each.__name__: each for each in (tutorial, convergence, factors, groups, kernel, ablation, sweep, peers)
    }
    if not set(sys.argv[1:]) <= set(drawings):
        sys.exit(__doc__)
    IMAGES.mkdir(exist_ok=True)
    for chosen in sys.argv[1:] or drawings:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            drawings[chosen]()
