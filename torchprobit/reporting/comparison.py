"""The table and plot that compare a sweep's variants over seeds."""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchprobit.filenames import ERROR_FILE, RESULT_FILE
from torchprobit.reporting.output import write_table
from torchprobit.results.plots import new_figure

FIGURES = ("seconds", "loglik", "spread", "spread2_x_seconds", "ess", "acceptance")


def compare(jobs: Mapping[Path, Mapping[str, str]], folder: Path) -> str:
    """From each job's folder and overrides, write `comparison.csv` and `comparison.png`, and return the table."""
    keys = dict.fromkeys(key for overrides in jobs.values() for key in overrides if key != "seed")
    swept = [key for key in keys if len({overrides.get(key) for overrides in jobs.values()}) > 1]
    variants = defaultdict(list)
    for job, overrides in jobs.items():
        variants[" ".join(f"{key}={overrides.get(key)}" for key in swept) or "all"].append(job)
    table = pd.DataFrame([{"variant": name, **_summarise(runs)} for name, runs in variants.items()])
    _plot(table, folder / "comparison.png")
    return write_table(table, folder / "comparison.csv")


def _summarise(jobs: list[Path]) -> dict[str, Any]:
    errors = {job: (job / ERROR_FILE).read_text(encoding="utf-8") for job in jobs if (job / ERROR_FILE).exists()}
    finished = [job for job in jobs if job not in errors]
    results = [json.loads((job / RESULT_FILE).read_text(encoding="utf-8")) for job in finished]
    runs = pd.DataFrame(
        [{**result, **_sampler_means(job)} for job, result in zip(finished, results, strict=True)],
        columns=list(FIGURES),
    )
    figures: dict[Any, float] = runs.astype(float).mean().to_dict()
    if len(results) > 1:
        estimates = np.array([result["parameters"]["estimates"] for result in results], dtype=float)
        variances = pd.DataFrame([np.diag(np.array(r["parameters"]["covariance"], dtype=float)) for r in results])
        figures["spread"] = float(np.sqrt(np.mean(estimates.var(0, ddof=1) / variances.mean().to_numpy())))
        figures["spread2_x_seconds"] = figures["spread"] ** 2 * figures["seconds"]
    counts = {"runs": len(jobs), "converged": sum(result["converged"] for result in results), "failed": len(errors)}
    return {**counts, **figures, "error": " | ".join(dict.fromkeys(text.splitlines()[0] for text in errors.values()))}


def _sampler_means(job: Path) -> dict[str, float]:
    events = EventAccumulator(str(job)).Reload()
    tags = {name: f"sampler/{name}" for name in ("ess", "acceptance") if f"sampler/{name}" in events.Tags()["scalars"]}
    return {name: float(np.mean([event.value for event in events.Scalars(tag)])) for name, tag in tags.items()}


def _plot(table: pd.DataFrame, path: Path) -> None:
    figure = new_figure(11, 2.5 + 0.6 * len(table))
    for axes, name in zip(figure.subplots(2, 3, sharey=True).flat, FIGURES, strict=True):
        axes.plot(table[name], range(len(table)), "o")
        axes.set_yticks(range(len(table)), table["variant"], parse_math=False)
        axes.set(title=name, ylim=(len(table) - 0.5, -0.5))
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=3)
        axes.grid(alpha=0.3)
        if name != "loglik":
            axes.set_xlim(0, 1.1 * table[name].max() if table[name].max() > 0 else 1)
    figure.savefig(path)
