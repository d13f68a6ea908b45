"""The table and plot that compare a sweep's variants over replicates.

With e `[n, D]` the errors of n replicates from their references, in standard errors,

    rmse = sqrt(mean of e^2),    bias = sqrt(mean over parameters of (mean over replicates of e)^2).

Noise alone gives a bias of about `bias_se`, the root mean square of the standard errors of those inner means.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.filenames import ERROR_FILE, RESULT_FILE
from torchprobit.reporting.jobs import Job
from torchprobit.reporting.output import as_markdown, write_table
from torchprobit.reporting.reference import errors_from, root_mean_square
from torchprobit.results.plots import error_against_time, new_figure
from torchprobit.results.plots.canvas import plain
from torchprobit.results.result import Result, load

REPLICATE_KEYS = ("seed", "data.seed")
SAMPLER_FIGURES = ["ess", "measured_ess", "acceptance"]
MEANS = ["seconds", "loglik", "aic", "bic", *SAMPLER_FIGURES]
COLUMNS = (
    "variant runs converged failed seconds loglik spread spread2_x_seconds ess acceptance error "
    "measured_ess aic bic bias bias_se rmse rmse_se rmse2_x_seconds rank"
)
PRINTED = "rank variant runs converged seconds rmse rmse_se bias bias_se spread loglik aic bic"
#: Stands for no error on a logarithmic axis.
LEAST_SHOWN = 1e-6


@dataclass(frozen=True)
class Run:
    """Attributes: `errors` `[D]`, if it has a reference, whose own error is `reference_error`."""

    data_seed: str | None
    result: Result
    errors: np.ndarray | None
    reference_error: float

    def figures(self) -> dict[str, float]:
        result, means = self.result, pd.DataFrame(self.result.history, columns=SAMPLER_FIGURES, dtype=float).mean()
        rmse = math.nan if self.errors is None else root_mean_square(self.errors)
        own = {"seconds": result.seconds, "loglik": result.llf, "aic": result.aic, "bic": result.bic, "rmse": rmse}
        return own | dict(zip(SAMPLER_FIGURES, means, strict=True))


def compare(jobs: Mapping[Path, Mapping[str, str]], folder: Path) -> str:
    """From each job's folder and overrides, write `comparison.csv` and `comparison.png`, and return the table."""
    keys = dict.fromkeys(key for overrides in jobs.values() for key in overrides if key not in REPLICATE_KEYS)
    swept = [key for key in keys if len({overrides.get(key) for overrides in jobs.values()}) > 1]
    variants: dict[str, dict[tuple[str | None, ...], Path]] = defaultdict(dict)
    for job, overrides in jobs.items():
        ignored = Job.read(job).ignored
        name = " ".join(f"{key}={overrides.get(key)}" for key in swept if key not in ignored) or "all"
        # Jobs that differ only in a key that they ignore are one and the same.
        variants[name].setdefault(tuple(map(overrides.get, REPLICATE_KEYS)), job)
    rows, runs, opened = [], {}, cache(load)
    for name, own in variants.items():
        faults = {job: (job / ERROR_FILE).read_text("utf-8") for job in own.values() if (job / ERROR_FILE).exists()}
        runs[name] = [_run(job, seeds[1], opened) for seeds, job in own.items() if job not in faults]
        error = " | ".join(dict.fromkeys(text.splitlines()[0] for text in faults.values()))
        rows.append({"variant": name, "runs": len(own), "failed": len(faults), "error": error, **_summary(runs[name])})
    table = pd.DataFrame(rows, columns=COLUMNS.split())
    table["spread2_x_seconds"] = table["spread"] ** 2 * table["seconds"]
    table["rmse2_x_seconds"] = table["rmse"] ** 2 * table["seconds"]
    table["rank"] = table["rmse2_x_seconds"].rank(method="min").astype("Int64")
    _plot(runs, folder / "comparison.png")
    write_table(table, folder / "comparison.csv")
    shown = [*PRINTED.split(), *SAMPLER_FIGURES, *(["failed", "error"] if table["failed"].any() else [])]
    return as_markdown(table.sort_values("rank", kind="stable")[shown].dropna(axis=1, how="all"))


def _run(job: Path, data_seed: str | None, opened: Callable[[Path], Result]) -> Run:
    result, file = load(job / RESULT_FILE), Job.read(job).reference
    if file is None:
        return Run(data_seed, result, None, 0.0)
    reference = opened((job / file).resolve())
    errors = errors_from(reference, list(result.params.index), result.params.to_numpy())
    return Run(data_seed, result, errors, reference.mc_error or 0.0)


def _summary(runs: list[Run]) -> dict[str, Any]:
    each = pd.DataFrame([run.figures() for run in runs], columns=[*MEANS, "rmse"], dtype=float)
    figures = {"converged": sum(run.result.converged for run in runs), **each[MEANS].mean(), "spread": _spread(runs)}
    known = [run.errors for run in runs if run.errors is not None]
    if not known or len(known) < len(runs) or len(set(map(len, known))) > 1:
        return figures
    errors, floor = np.array(known), max(run.reference_error for run in runs)
    figures |= {"rmse": (rmse := root_mean_square(errors)), "bias": root_mean_square(errors.mean(0))}
    if len(runs) > 1:
        figures["bias_se"] = math.hypot(root_mean_square(errors.std(0, ddof=1)) / math.sqrt(len(runs)), floor)
        figures["rmse_se"] = math.hypot(
            (errors**2).mean(1).std(ddof=1) / (2 * rmse * len(runs) ** 0.5) if rmse else 0, floor
        )
    return figures


def _spread(runs: list[Run]) -> float:
    """Between seeds on the same data; or if each has its own data, between their errors."""
    by_data = defaultdict(list)
    for run in runs:
        by_data[run.data_seed].append(run.result)
    variances = [
        (pd.DataFrame([own.params for own in results]).var() / pd.DataFrame([own.bse**2 for own in results]).mean())
        for results in by_data.values()
        if len(results) > 1
    ]
    if not variances and len(errors := [pd.Series(run.errors) for run in runs if run.errors is not None]) > 1:
        variances = [pd.DataFrame(errors).var()]
    return math.sqrt(pd.concat(variances).mean()) if variances else math.nan


def _plot(runs: Mapping[str, list[Run]], path: Path) -> None:
    """A dot for each replicate."""
    each = {name: pd.DataFrame([run.figures() for run in own], columns=[*MEANS, "rmse"]) for name, own in runs.items()}
    figure = new_figure(10, 6 + 0.35 * len(runs))
    grid = figure.add_gridspec(2, height_ratios=[4.5, 1.5 + 0.35 * len(runs)])
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    main, panels = above.subplots(), below.subplots(1, 4, sharey=True)
    for place, (name, own) in enumerate(each.items()):
        style: dict[str, Any] = {"color": f"C{place}", "marker": "os^Dv"[place // 10 % 5], "ls": "", "alpha": 0.75}
        main.plot(own["seconds"], own["rmse"].clip(lower=LEAST_SHOWN), label=plain(name), **style)
        for axes, column in zip(panels, ["loglik", *SAMPLER_FIGURES], strict=True):
            axes.plot(own[column], [place] * len(own), **style)
            axes.set(xlabel=column, ylim=(len(runs) - 0.5, -0.5))
            axes.ticklabel_format(axis="x", useOffset=False)
            axes.locator_params(axis="x", nbins=2 if column == "loglik" else 3)
            axes.grid(alpha=0.3)
    panels[0].set_yticks(range(len(runs)), list(runs), parse_math=False)
    main.set(xlabel="seconds", ylabel="root mean square error, in standard errors")
    if any(own["rmse"].notna().any() for own in each.values()):
        error_against_time(main)
    else:
        main.set_title("No job has a reference, so no error is known")
    main.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    figure.savefig(path)
