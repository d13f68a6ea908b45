"""What each setting buys, on the way from one sampler to another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchprobit.errors import ProbitError, require_count
from torchprobit.experiments.orthants import Orthant, OrthantStudy
from torchprobit.experiments.paper import named
from torchprobit.numerics.seeds import seeded
from torchprobit.reporting.output import write_csv, write_figure, write_table
from torchprobit.reporting.ranking import COSTS, Efficiency
from torchprobit.results.plots.canvas import log_ticks, new_figure, style_of, wrapped
from torchprobit.samplers import Sampler
from torchprobit.testing import ExactBoxes

ERRORS = {"moments": "of the moments", "log_prob": "of log P"}
WAYS = {"alone": "changed alone", "in turn": "changed after those above"}
ALL = "all of them"


@dataclass(kw_only=True)
class Ablation(OrthantStudy):
    """A setting's gain is the factor by which it lowers the squared error times the cost, averaged over the boxes.

    Each is changed alone, and also after those before it, since settings may help only together.

    Attributes:
        start, end: two samplers of one class, by name or as objects. The command's `sampler=` sets the second.
    """

    start: str | Sampler = "smc_paper"
    end: str | Sampler = "smc"
    covariances: Sequence[str] = ("markov",)
    dimensions: Sequence[int] = (8,)
    correlations: Sequence[float] = (0.5,)
    depths: Sequence[float] = (1.0,)
    particles: int = 256
    runs: int = 64

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("particles", self.particles, least=4)

    def add_sampler(self, name: str, sampler: Sampler) -> None:
        """Take the sampler that the command line chose."""
        self.end = sampler

    def __call__(self, folder: Path, seed: int) -> str:
        name, start = named(self.start)
        other, end = named(self.end)
        orthants = self.orthants()
        if type(start) is not type(end):
            raise ProbitError(
                f"An ablation changes settings, so both samplers must be of one class, unlike {name} and {other}."
            )
        first = start._settings()
        target = next(iter(orthants.values())).target
        changes = {key: value for key, value in end._settings().items() if value != first[key]}
        idle = {key: why for key, why in end._idle_settings(target, False).items() if key in changes}
        idle = {key: why for key, why in idle.items() if key in start._idle_settings(target, False)}
        if not (changes := {key: value for key, value in changes.items() if key not in idle}):
            raise ProbitError(f"{name} and {other} differ in no setting that a fresh draw uses.")
        measured: dict[tuple[str, ...], pd.DataFrame] = {}

        def runs_with(*keys: str) -> pd.DataFrame:
            if keys not in measured:
                sampler = type(start)(**first | {key: changes[key] for key in keys})
                runs = self._runs(sampler, orthants, (seed + len(measured)) % 2**64)
                measured[keys] = runs.assign(changed=" ".join(keys))
            return measured[keys]

        rows, order = [], list(changes)
        for place, key in enumerate(order):
            setting = f"{key}: {_text(first[key])} to {_text(changes[key])}"
            rows.append({"setting": setting, "way": "alone"} | self._gains(runs_with(), runs_with(key)))
            gains = self._gains(runs_with(*order[:place]), runs_with(*order[: place + 1]))
            rows.append({"setting": setting, "way": "in turn"} | gains)
        rows.append({"setting": ALL, "way": "alone"} | self._gains(runs_with(), runs_with(*order)))
        table = pd.DataFrame(rows)
        write_csv(pd.concat(measured.values()), folder / "ablation_runs.csv")
        _plot(table, self.cost, folder / "ablation.png")
        lines = [
            f"The factor by which each change lowers the squared error times the {self.cost}, with its 95% interval:",
            "",
        ]
        lines.append(write_table(table, folder / "ablation.csv"))
        return "\n".join(lines + [f"\n{key} is left out: it has no effect on a fresh draw." for key in idle])

    def _runs(self, sampler: Sampler, orthants: dict[Orthant, ExactBoxes], seed: int) -> pd.DataFrame:
        generator = seeded(seed)
        runs = pd.concat(
            self.measure(sampler, boxes, self.particles, generator).assign(box=str(case))
            for case, boxes in orthants.items()
        )
        return runs.assign(moments=runs["square"], log_prob=runs["log_prob_error"] ** 2)

    def _gains(self, before: pd.DataFrame, after: pd.DataFrame) -> dict[str, Any]:
        gains = {"cost_ratio": after[self.cost].mean() / before[self.cost].mean()}
        for error in ERRORS:
            old, new = (self._efficiency(runs, error) for runs in (before, after))
            gains |= zip((error, f"{error}_lower", f"{error}_upper"), old.over(new), strict=True)
        return gains

    def _efficiency(self, runs: pd.DataFrame, error: str) -> Efficiency:
        """The geometric mean over the boxes, so that each counts alike."""
        each = [Efficiency.of(box[error].to_numpy(), box[self.cost].to_numpy()) for _, box in runs.groupby("box")]
        spread = math.sqrt(sum(figure.spread**2 for figure in each) / len(each))
        return Efficiency(
            math.prod(figure.value ** (1 / len(each)) for figure in each), spread, len(runs), COSTS[self.cost]
        )


def _text(value: object) -> str:
    return str(value) if isinstance(value, str | int | float | None) else type(value).__name__


def _plot(table: pd.DataFrame, cost: str, path: Path) -> None:
    """A forest plot for each kind of error."""
    places = {setting: place for place, setting in enumerate(table["setting"].unique())}
    errors = [error for error in ERRORS if table[error].notna().any()]
    figure = new_figure(3.5 + 3.5 * len(errors), 1.6 + 0.42 * len(places))
    panels = figure.subplots(1, len(errors), sharey=True, squeeze=False)[0]
    for axes, error in zip(panels, errors, strict=True):
        for index, (way, label) in enumerate(WAYS.items()):
            rows = table[table["way"] == way]
            heights = rows["setting"].map(places) + 0.3 * (index - 0.5) * (rows["setting"] != ALL)
            axes.hlines(heights, rows[f"{error}_lower"], rows[f"{error}_upper"], color=f"C{index}")
            axes.plot(rows[error], heights, ls="", markersize=5, label=label, **style_of(index))
        axes.axvline(1, color="0.4", linewidth=0.8, zorder=0)
        axes.set(xscale="log", title=f"The error {ERRORS[error]}", ylim=(len(places) - 0.5, -0.5))
        axes.grid(axis="y", alpha=0.3)
        log_ticks(axes.xaxis)
    panels[0].set_yticks(range(len(places)), [wrapped(setting, 40) for setting in places])
    figure.supxlabel(f"gain in squared error times {cost}; above 1 is better", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    write_figure(figure, path)
