"""Samplers alone, on boxes whose answers are known exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from torchprobit.assembly import SAMPLERS
from torchprobit.errors import ProbitError, choose, require_between, require_count
from torchprobit.kernels import working_clock
from torchprobit.numerics.seeds import seeded
from torchprobit.reporting.output import as_markdown, write_table
from torchprobit.results.plots import error_against_time, new_figure
from torchprobit.results.plots.canvas import plain
from torchprobit.samplers import Sampler
from torchprobit.testing import ExactBoxes

CASE = ["covariance", "p", "correlation", "depth"]
FIGURES = ["seconds", "rmse", "rmse_se", "log_prob_bias", "log_prob_rmse", "ess", "measured_ess", "actual_ess"]


@dataclass(kw_only=True)
class Samplers:
    """The box is the positive orthant, and every mean lies `depth` standard deviations outside it.

    Attributes:
        samplers: by name, or objects of your own.
        covariances: `factor` gives every pair the correlation, and `markov` its power by their distance.
        runs: replicates, which are the rows of one call. `seconds` is that call's time for each.
        patience: after a call of more seconds than this, that sampler gets no more particles on that box.
    """

    samplers: Sequence[str | Sampler] = ("ghk", "smc", "smc_paper", "gibbs", "hmc", "elliptical", "minimax")
    covariances: Sequence[str] = ("factor", "markov")
    dimensions: Sequence[int] = (4, 16)
    correlations: Sequence[float] = (0.5, 0.9)
    depths: Sequence[float] = (0.0, 2.0)
    particles: Sequence[int] = (256, 1024, 4096)
    runs: int = 16
    patience: float = 3.0

    def __post_init__(self) -> None:
        require_count("runs", self.runs, least=2)
        require_between("patience", self.patience, 0)
        for name in "samplers", "covariances", "dimensions", "correlations", "depths", "particles":
            if isinstance(value := getattr(self, name), str) or not isinstance(value, Sequence):
                setattr(self, name, [value])
        for count in self.dimensions, self.particles:
            for each in count:
                require_count("A dimension or a number of particles", each, least=2)
        self.named: dict[str, Sampler] = {}
        for own in self.samplers:
            name = type(own).__name__ if isinstance(own, Sampler) else own
            made = own if isinstance(own, Sampler) else choose("sampler", own, SAMPLERS)()
            self.named[f"{name} {len(self.named) + 1}" if name in self.named else name] = made

    def add_sampler(self, name: str, sampler: Sampler) -> None:
        """The one that the command chose."""
        self.named[name] = sampler

    def __call__(self, folder: Path, seed: int) -> str:
        cases = [*product(self.covariances, self.dimensions, self.correlations, self.depths)]
        rows: list[dict[str, Any]] = []
        for case, boxes in zip(cases, [_orthant(*case) for case in cases], strict=True):
            too_slow: set[str] = set()
            for (name, sampler), size in product(self.named.items(), sorted(self.particles)):
                if name in too_slow:
                    continue
                found = self._measure(sampler, boxes, size, seeded((seed + len(rows)) % 2**64))
                too_slow |= {name} if found.get("seconds", 0) * self.runs > self.patience else set()
                described = dict(zip(CASE, case, strict=True)) | {"log_prob": float(boxes.log_prob), "particles": size}
                rows.append({"sampler": name, **described, **found})
        table = pd.DataFrame(rows, columns=["sampler", *CASE, "log_prob", "particles", *FIGURES, "error"])
        write_table(table, folder / "samplers.csv")
        _plot(table, "rmse", "error of the moments", folder / "samplers.png")
        _plot(table, "log_prob_rmse", "error of log P", folder / "samplers_log_prob.png")
        largest = table.drop_duplicates(["sampler", *CASE], keep="last").groupby("sampler", sort=False)
        medians = largest[
            ["particles", "seconds", "rmse", "log_prob_rmse", "ess", "measured_ess", "actual_ess"]
        ].median()
        medians = medians.assign(worst_rmse=largest["rmse"].max(), failed=largest["error"].count())
        return f"Medians over the boxes, each at its most particles:\n\n{as_markdown(medians.reset_index())}"

    @torch.no_grad()
    def _measure(self, sampler: Sampler, boxes: ExactBoxes, size: int, generator: torch.Generator) -> dict[str, Any]:
        target, began = boxes.repeated(self.runs), working_clock()
        try:
            particles, diagnostics = sampler(target, size, generator)
        except ProbitError as error:
            return {"error": str(error)}
        seconds, (first, second) = (working_clock() - began) / self.runs, boxes.errors(particles)
        squares = (first.square().mean(1) + second.square().mean((1, 2))) / 2
        if not math.isfinite(rmse := float(squares.mean().sqrt())):
            return {"seconds": seconds, "error": "It returned particles or weights that are NaN or infinite."}
        found = diagnostics.means() | {"seconds": seconds, "ess": float(particles.ess().mean()), "rmse": rmse}
        found["rmse_se"] = float(squares.std()) / math.sqrt(self.runs) / (2 * rmse)
        found["actual_ess"] = float(1 / (size * first.square().mean()))
        if particles.log_prob is not None:
            gaps = particles.log_prob - boxes.log_prob
            found |= {"log_prob_bias": float(gaps.mean()), "log_prob_rmse": float(gaps.square().mean().sqrt())}
        return found


def _orthant(covariance: str, p: int, correlation: float, depth: float) -> ExactBoxes:
    if choose("covariance", covariance, {"factor": False, "markov": True}):
        return ExactBoxes.markov([-depth] * p, correlation, 0, math.inf)
    require_between("A factor covariance's correlation", correlation, -1e-300, 1)
    return ExactBoxes.factor(-depth, [math.sqrt(correlation)] * p, 0, math.inf)


def _plot(table: pd.DataFrame, column: str, title: str, path: Path) -> None:
    """A panel for each box, with a line for each sampler through its numbers of particles."""
    cases, names = table.groupby(CASE, sort=False), list(table["sampler"].unique())
    n_rows = math.ceil(len(cases) / (n_columns := min(4, len(cases))))
    figure = new_figure(2.5 + 3 * n_columns, 0.6 + 2.6 * n_rows)
    for place, ((covariance, p, correlation, depth), own) in enumerate(cases, start=1):
        axes = figure.add_subplot(n_rows, n_columns, place)
        for index, name in enumerate(names):
            line = own[(own["sampler"] == name) & (own[column] > 0)]
            label = plain(name) if place == 1 and table[column][table["sampler"] == name].any() else None
            axes.plot(1000 * line["seconds"], line[column], "o-", color=f"C{index}", markersize=4, label=label)
        axes.set_title(f"{covariance}, p = {p}, rho = {correlation:g}, depth {depth:g}", fontsize="medium")
        if (own[column] > 0).any():
            error_against_time(axes)
    figure.supxlabel("milliseconds for each box", fontsize="medium")
    figure.supylabel(f"root mean square\n{title}", fontsize="medium", ha="center")
    if table[column].any():
        figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path)
