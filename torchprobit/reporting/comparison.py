"""The table that compares variants over replicates.

With e `[n, D]` the errors of n replicates from their references, in standard errors,

    rmse = sqrt(mean of e^2),    bias = sqrt(mean over parameters of (mean over replicates of e)^2).

Noise alone gives a bias of about `bias_se`, the root mean square of the standard errors of those inner means.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.errors import choose
from torchprobit.reporting.comparison_plot import comparison_figure
from torchprobit.reporting.output import write_csv, write_figure, write_table
from torchprobit.reporting.ranking import COSTS, MOST_SEEDS, Efficiency, ranked
from torchprobit.reporting.records import REPLICATE_KEYS, Record, short_name, variants_of
from torchprobit.reporting.reference import errors_from, root_mean_square
from torchprobit.results.result import load

SAMPLER_FIGURES = ["ess", "measured_ess", "acceptance"]
MEANS = ["seconds", "coordinates", "loglik", "aic", "bic", *SAMPLER_FIGURES]
COLUMNS = (
    "variant runs converged failed seconds loglik spread spread2_x_seconds ess acceptance error measured_ess aic bic "
    "bias bias_se rmse rmse_se rmse2_x_seconds rank coordinates rmse2_x_coordinates lower upper seeds_needed"
)
PRINTED = (
    "rank variant runs converged rmse2_x_{cost} lower upper {cost} rmse rmse_se bias bias_se spread loglik aic bic"
)


@dataclass(frozen=True)
class Run:
    """One finished run beside its reference.

    Attributes:
        errors: `[D]`, from the reference in its standard errors; None if there is no reference.
        reference_error: the reference's Monte Carlo error, in standard errors.
        has_other_rows: whether the reference was fitted to other data.
    """

    record: Record
    errors: np.ndarray | None
    reference_error: float
    has_other_rows: bool = False

    def figures(self) -> dict[str, Any]:
        result = self.record.result
        history = pd.DataFrame(result.history, columns=["cost", *SAMPLER_FIGURES], dtype=float)
        return {
            "folder": str(self.record.folder),
            **{key: self.record.settings.get(key) for key in REPLICATE_KEYS},
            "converged": result.converged,
            "rmse": math.nan if self.errors is None else root_mean_square(self.errors),
            "seconds": result.seconds,
            "coordinates": history["cost"].sum(skipna=False) or math.nan,
            "loglik": result.llf,
            "aic": result.aic,
            "bic": result.bic,
            **{name: history[name].mean() for name in SAMPLER_FIGURES},
            "versions": self.record.versions,
            "machine": self.record.machine,
        }


def recorded_reference(record: Record) -> Path | None:
    return None if record.job.reference is None else record.folder / record.job.reference


def compare(
    records: list[Record], folder: Path, cost: str, reference_of: Callable[[Record], Path | None] = recorded_reference
) -> str:
    """Write the table, the runs and the figure into the folder, and return the table with its notes."""
    drift = choose("cost", cost, COSTS)
    variants = variants_of(records)
    opened = cache(load)
    rows_of = cache(lambda path: Record(path if path.is_dir() else path.parent).data)

    def run_of(record: Record) -> Run:
        if (path := reference_of(record)) is None:
            return Run(record, None, 0.0)
        reference, params = opened(path.resolve()), record.result.params
        errors = errors_from(reference, list(params.index), params.to_numpy())
        rows = rows_of(path)
        return Run(record, errors, reference.mc_error or 0.0, bool(rows and record.data and rows != record.data))

    runs = {name: [run_of(record) for record in group if record.error is None] for name, group in variants.items()}
    columns = ["variant", "folder", *REPLICATE_KEYS, "converged", "rmse", *MEANS, "versions", "machine"]
    each = pd.DataFrame([{"variant": name} | run.figures() for name in runs for run in runs[name]], columns=columns)
    each = each.astype(dict.fromkeys(["rmse", *MEANS], float))
    rows = list[dict[str, Any]]()
    figures = {}
    for name, group in variants.items():
        faults = [record.error for record in group if record.error is not None]
        of_variant = each[each["variant"] == name]
        row: dict[str, Any] = {
            "variant": name,
            "runs": len(group),
            "failed": len(faults),
            "error": " | ".join(dict.fromkeys(faults)),
        }
        row = row | {"converged": of_variant["converged"].sum(), **of_variant[MEANS].mean(), **_errors(runs[name])}
        rows.append(row)
        if math.isfinite(row.get("rmse", math.nan)) and of_variant[cost].notna().all():
            n_errors = min(len(run.errors) for run in runs[name] if run.errors is not None)
            figures[name] = Efficiency.of(
                of_variant["rmse"].to_numpy() ** 2, of_variant[cost].to_numpy(), n_errors, drift
            )
    ranks = dict(zip(figures, ranked(list(figures.values())), strict=True))
    for row in (row for row in rows if row["variant"] in figures):
        row |= zip(("rank", "seeds_needed"), ranks[row["variant"]], strict=True)
        row |= zip(("lower", "upper"), figures[row["variant"]].interval(), strict=True)
    table = pd.DataFrame(rows, columns=COLUMNS.split()).astype({"rank": "Int64"})
    table["spread2_x_seconds"] = table["spread"] ** 2 * table["seconds"]
    for kind in COSTS:
        table[f"rmse2_x_{kind}"] = table["rmse"] ** 2 * table[kind]
    write_csv(each, folder / "comparison_runs.csv")
    write_figure(comparison_figure(table, each, cost), folder / "comparison.png")
    shown = [*PRINTED.format(cost=cost).split(), *SAMPLER_FIGURES, *["failed", "error"] * bool(table["failed"].any())]
    in_order = table.sort_values(["rank", f"rmse2_x_{cost}"], kind="stable")
    text = write_table(table, folder / "comparison.csv", in_order[shown].dropna(axis=1, how="all"))
    notes = [*_notes_on_ranks(in_order, cost), *_notes_on_mixtures(each)]
    counted = {record for group in variants.values() for record in group}
    repeated = [record for record in records if record not in counted and record.error is None]
    foreign = [run.record for group in runs.values() for run in group if run.has_other_rows]
    for group, note in (
        (repeated, "Left out, since they repeat another run's settings and seed"),
        (foreign, "The reference was fitted to other rows than these were, so their errors include that difference"),
    ):
        notes += [f"{note}: {', '.join(str(record.folder) for record in group)}."] * bool(group)
    return "\n\n".join([text, *notes])


def _errors(runs: list[Run]) -> dict[str, float]:
    figures = {"spread": _spread(runs)}
    known = [run.errors for run in runs if run.errors is not None]
    if not known or len(known) < len(runs) or len(set(map(len, known))) > 1:
        return figures
    errors = np.array(known)
    floor = max(run.reference_error for run in runs)
    figures |= {"rmse": (rmse := root_mean_square(errors)), "bias": root_mean_square(errors.mean(0))}
    if len(runs) > 1:
        figures["bias_se"] = math.hypot(root_mean_square(errors.std(0, ddof=1)) / math.sqrt(len(runs)), floor)
        figures["rmse_se"] = math.hypot(
            (errors**2).mean(1).std(ddof=1) / (2 * rmse * len(runs) ** 0.5) if rmse else 0, floor
        )
    return figures


def _spread(runs: list[Run]) -> float:
    """The estimates' spread over seeds on the same data, in standard errors. If every run has different data, that of
    their errors.
    """
    by_data = defaultdict(list)
    for run in runs:
        by_data[run.record.settings.get("data.seed")].append(run.record.result)
    variances = [
        (
            pd.DataFrame([result.params for result in results]).var()
            / pd.DataFrame([result.bse**2 for result in results]).mean()
        )
        for results in by_data.values()
        if len(results) > 1
    ]
    if not variances and len(errors := [pd.Series(run.errors) for run in runs if run.errors is not None]) > 1:
        variances = [pd.DataFrame(errors).var()]
    return math.sqrt(pd.concat(variances).mean()) if variances else math.nan


def _notes_on_ranks(table: pd.DataFrame, cost: str) -> list[str]:
    ranked_rows, lines = table[table["rank"].notna()], []
    if len(ranked_rows):
        lines.append(
            f"The rank is by rmse2_x_{cost}, whose 95% interval is from lower to upper. It is one more than the number "
            "of variants that are surely better."
        )
    if len(ranked_rows) > 1 and ranked_rows["lower"].isna().any():
        lines.append("One run has no interval, and is tied with all. Add seeds, as in seed=0,1,2,3,4.")
    for name, seeds in ranked_rows.set_index("variant")["seeds_needed"].dropna().items():
        advice = (
            f"About {seeds:.0f} seeds each would" if seeds <= MOST_SEEDS else f"Even {MOST_SEEDS:,} seeds would not"
        )
        lines.append(f"{name} is tied with a variant above it. {advice} settle that, if the gap is as it seems.")
    if (table["rmse"].notna() & table[cost].isna()).any():
        lines.append("A fit that is exact, or was made by an earlier release, has no count of coordinates and no rank.")
    return ["\n".join(lines)] if lines else []


def _notes_on_mixtures(each: pd.DataFrame) -> list[str]:
    notes = []
    for column, heading in (
        ("versions", "This table mixes versions, so the algorithms may differ"),
        ("machine", "This table mixes machines, so compare coordinates rather than seconds"),
    ):
        texts = each[column].str.replace(r", threads \d+", "", regex=True) if _sets_threads(each) else each[column]
        if texts.nunique() > 1:
            counts = Counter(each[column])
            notes.append(
                "\n  ".join([f"{heading}:", *(f"{short_name(text)}: {text} ({n} runs)" for text, n in counts.items())])
            )
    return notes


def _sets_threads(each: pd.DataFrame) -> bool:
    return bool(each["variant"].str.contains(r"\bthreads=").any())
