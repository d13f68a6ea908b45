"""Samplers alone, on boxes whose answers are known exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.errors import ProbitError, require_between, require_count
from torchprobit.experiments.orthants import Orthant, OrthantStudy, listed
from torchprobit.experiments.paper import named
from torchprobit.numerics.seeds import seeded
from torchprobit.reporting.output import write_csv, write_figure, write_table
from torchprobit.results.plots.canvas import error_against_time, new_figure, style_of, wrapped
from torchprobit.samplers import Sampler
from torchprobit.testing import ExactBoxes

CASE = list(Orthant._fields)
FIGURES = (
    "seconds rmse rmse_se log_prob_bias log_prob_rmse ess measured_ess actual_ess error "
    "coordinates prob_bias prob_bias_se"
)
#: The default budget for one box: in coordinates for each of its dimensions, or in seconds.
DEFAULT_BUDGETS = {"coordinates": 2**17, "seconds": 0.02}
#: The fewest particles that the search for the budget tries.
FEWEST_PARTICLES = 8
#: The most.
MOST_PARTICLES = 2**20
#: The number of particles that spends the budget is sought in this many trials.
TRIALS = 3
#: It may miss the budget by this share.
NEAR_BUDGET = 0.15


@dataclass(kw_only=True)
class Samplers(OrthantStudy):
    """Each sampler gets each number of `particles`, and then as many as spend one `budget`.

    Attributes:
        samplers: by name, or objects of your own.
        patience: after a call of more seconds than this, that sampler gets only one more on that box, for the budget.
        budget: for one box, in the unit of `cost`; coordinates are counted for each dimension.
    """

    samplers: Sequence[str | Sampler] = ("ghk", "smc", "smc_paper", "gibbs", "hmc", "elliptical", "minimax")
    particles: Sequence[int] = (256, 1024, 4096)
    patience: float = 3.0
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("patience", self.patience, 0)
        require_between("budget", 1 if self.budget is None else self.budget, 0)
        for size in listed(self.particles):
            require_count("A number of particles", size, least=2)
        self.named: dict[str, Sampler] = {}
        for name, made in map(named, listed(self.samplers)):
            self.named[f"{name} {len(self.named) + 1}" if name in self.named else name] = made

    def add_sampler(self, name: str, sampler: Sampler) -> None:
        """Add the sampler that the command line chose."""
        self.named[name] = sampler

    def __call__(self, folder: Path, seed: int) -> str:
        rows = list[dict[str, Any]]()
        equal = []
        self.seed = seed
        self.all_runs = list[pd.DataFrame]()
        for case, boxes in self.orthants().items():
            for name in self.named:
                first = len(rows)
                for size in sorted(listed(self.particles)):
                    rows.append(self._row(name, case, boxes, size))
                    if self._is_slow(rows[-1]):
                        break
                equal.append(self._at_budget(rows[first:], case, boxes))
        table, at_budget = (
            pd.DataFrame(records, columns=["sampler", *CASE, "log_prob", "particles", *FIGURES.split()])
            for records in (rows, equal)
        )
        write_table(table, folder / "samplers.csv")
        write_csv(at_budget, folder / "samplers_equal_cost.csv")
        write_csv(pd.concat(self.all_runs or [pd.DataFrame()]), folder / "samplers_runs.csv")
        both = pd.concat([table, at_budget]).sort_values("particles", kind="stable")
        for column, title, file in ("rmse", "the moments", "samplers"), ("log_prob_rmse", "log P", "samplers_log_prob"):
            _plot(both, [*self.named], self.cost, column, title, folder / f"{file}.png")
        budget = f"{self._budget():g} {self.cost}{' for each dimension' * (self.cost == 'coordinates')}"
        summary = write_table(self._summary(at_budget), folder / "samplers_summary.csv")
        return f"At an equal cost of {budget}; medians over the boxes, and the worst of them:\n\n{summary}"

    def _is_slow(self, row: dict[str, Any]) -> bool:
        return row.get("seconds", 0) * self.runs > self.patience

    def _budget(self) -> float:
        return self.budget or DEFAULT_BUDGETS[self.cost]

    def _spent(self, row: Any) -> Any:
        """A row's cost as a share of the budget."""
        return row[self.cost] / self._budget() / (row["p"] if self.cost == "coordinates" else 1)

    def _at_budget(self, rows: list[dict[str, Any]], case: Orthant, boxes: ExactBoxes) -> dict[str, Any]:
        """The row that spends the budget, found from the other `rows` of that sampler and box. Cost is taken to be
        linear in the particles.
        """
        row, fixed = rows[-1], 0.0
        if "error" not in row and len({earlier["particles"] for earlier in rows if "error" not in earlier}) > 1:
            sizes, spent = np.array(
                [(earlier["particles"], self._spent(earlier)) for earlier in rows if "error" not in earlier]
            ).T
            # A fixed cost, such as a burn-in.
            fixed = float(np.clip(np.polyfit(sizes, spent, 1)[1], 0, 0.95 * min(1, spent.min())))
        for _ in range(TRIALS):
            if "error" in row or abs(self._spent(row) - 1) < NEAR_BUDGET:
                break
            factor = (1 - fixed) / max(self._spent(row) - fixed, self._spent(row) / 20)
            size = int(np.clip(row["particles"] * factor, FEWEST_PARTICLES, MOST_PARTICLES))
            if size == row["particles"] or self._is_slow(row := self._row(row["sampler"], case, boxes, size)):
                break
        return row

    def _row(self, name: str, case: Orthant, boxes: ExactBoxes, size: int) -> dict[str, Any]:
        described = {"sampler": name, **case._asdict(), "log_prob": float(boxes.log_prob), "particles": size}
        try:
            runs = self.measure(self.named[name], boxes, size, seeded((self.seed + len(self.all_runs)) % 2**64))
        except ProbitError as error:
            return described | {"error": str(error)}
        self.all_runs.append(pd.concat([pd.DataFrame(described, runs.index), runs], axis=1))
        means = runs.mean()
        root = math.sqrt(self.runs)
        ratios = np.expm1(runs["log_prob_error"].to_numpy())
        return described | {
            **{name: means[name] for name in ("seconds", "coordinates", "ess", "measured_ess")},
            "rmse": (rmse := math.sqrt(means["square"])),
            "rmse_se": runs["square"].std() / root / (2 * rmse),
            "actual_ess": 1 / (size * means["mean_square"]),
            "log_prob_bias": means["log_prob_error"],
            "log_prob_rmse": math.sqrt((runs["log_prob_error"] ** 2).mean()),
            "prob_bias": ratios.mean(),
            "prob_bias_se": ratios.std(ddof=1) / root,
        }

    def _summary(self, table: pd.DataFrame) -> pd.DataFrame:
        """The bias is the mean over the boxes of the probability's relative error."""
        rows = []
        for name, of_sampler in table.assign(spent=self._spent(table)).groupby("sampler", sort=False):
            row = {
                "sampler": name,
                **of_sampler[["particles", "spent", "seconds", "rmse", "log_prob_rmse", "actual_ess"]].median(),
            }
            row |= {"prob_bias": of_sampler["prob_bias"].mean()}
            row |= {
                "prob_bias_se": math.sqrt(
                    (of_sampler["prob_bias_se"] ** 2).mean() / max(1, of_sampler["prob_bias"].count())
                )
            }
            if of_sampler["rmse"].notna().any():
                worst = of_sampler.sort_values("rmse", ascending=False).iloc[0]
                row |= {"worst_rmse": worst["rmse"], "worst_box": str(Orthant(*worst[CASE]))}
            rows.append(row | {"failed": of_sampler["error"].count()})
        return pd.DataFrame(rows)


def _plot(table: pd.DataFrame, names: list[str], cost: str, column: str, title: str, path: Path) -> None:
    """A panel for each box, with a line for each sampler through its numbers of particles."""
    cases, lines = table.groupby(CASE, sort=False), {}
    n_columns = min(4, len(cases))
    n_rows = math.ceil(len(cases) / n_columns)
    figure = new_figure(2.8 + 3.2 * n_columns, 0.7 + 2.6 * n_rows)
    for place, (case, of_case) in enumerate(sorted(cases, key=lambda pair: pair[0]), start=1):
        axes = figure.add_subplot(n_rows, n_columns, place)
        for index, name in enumerate(names):
            if len(line := of_case[(of_case["sampler"] == name) & (of_case[column] > 0)]):
                (lines[name],) = axes.plot(line[cost], line[column], markersize=4, **style_of(index))
        axes.set_title(str(Orthant._make(case)), fontsize="medium")
        if axes.lines:
            error_against_time(axes)
    figure.supxlabel(f"{cost} for each box", fontsize="medium")
    figure.supylabel(f"root mean square error of {title}", fontsize="medium")
    if lines:
        figure.legend(lines.values(), [wrapped(name, 24) for name in lines], loc="outside right upper", frameon=False)
    write_figure(figure, path)
