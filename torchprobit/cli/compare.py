"""`torchprobit compare`: a sweep's table and figure, from any finished runs."""

import argparse
import sys
from datetime import datetime
from pathlib import Path

from torchprobit.assembly import COVARIANCES, INVARIANCES, covariance_of
from torchprobit.cli.references import reference_file
from torchprobit.cli.words import COSTS, MODEL_KEYS
from torchprobit.data.problem import build_problem
from torchprobit.errors import ProbitError
from torchprobit.filenames import FIT_FILE
from torchprobit.reporting.comparison import compare, recorded_reference
from torchprobit.reporting.records import Record
from torchprobit.results.result import load


def compare_folders(words: list[str]) -> None:
    given = _parser().parse_args(words)
    records = dict[Path, Record]()
    for folder in given.folders:
        if not (found := Record.under(folder.expanduser())):
            advice = " Give the folders that the command wrote; torchprobit.compare takes saved fits."
            raise ProbitError(f"There is no finished run in {folder}.{advice * folder.is_file()}")
        records |= {record.folder.resolve(): record for record in found}
    is_one_sweep = len(given.folders) == 1 and given.folders[0].expanduser().resolve() not in records
    default = given.folders[0] if is_one_sweep else Path(f"outputs/comparisons/{datetime.now():%Y-%m-%d_%H-%M-%S_%f}")
    output = (given.output or default).expanduser()
    output.mkdir(parents=True, exist_ok=True)

    def reference_of(record: Record) -> Path | None:
        if given.reference:
            return None if given.reference == "null" else Path(given.reference).expanduser()
        if (recorded := recorded_reference(record)) and recorded.exists():
            return recorded
        return _fitted_reference(record, output, given.trusted)

    print(f"{compare(list(records.values()), output, given.cost, reference_of)}\n\nWritten to {output}")


def _fitted_reference(record: Record, output: Path, trusted: bool) -> Path | None:
    """Make a precise fit from the rows in the run's saved fit, and return its file."""
    settings = record.settings
    is_packaged = settings.get("covariance") in (*COVARIANCES, "factor") and settings.get("invariance") in INVARIANCES
    fitted = (
        load(record.folder, trusted=trusted)._fitted if is_packaged and (record.folder / FIT_FILE).exists() else None
    )
    if fitted is None or fitted.origin is not None:
        print(f"torchprobit: {record.folder} cannot be fitted again from here. Give --reference.", file=sys.stderr)
        return None
    spec = fitted.specification
    factors = (settings.get("factors"), settings.get("rotation"))
    covariance = covariance_of(
        settings["covariance"], *factors * (settings["covariance"] == "factor" or isinstance(factors[0], str | dict))
    )
    keys = *MODEL_KEYS, "fixed", "response", "levels", "latent", "dof", "rules", "has_prior"
    problem = build_problem(frame=fitted.table, covariance=covariance, **{key: getattr(spec, key) for key in keys})
    model = {"covariance": covariance, "invariance": settings["invariance"], "prior": record.result.prior}
    return reference_file(problem, model, "auto", output)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchprobit compare", description="Compare finished runs, as a sweep does.")
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER", help="a run, a sweep, or a folder of them")
    parser.add_argument("-o", "--output", type=Path, help="by default a single sweep's own folder, or else a new one")
    parser.add_argument("--cost", choices=COSTS, default=COSTS[0], help="what the variants are ranked and plotted by")
    parser.add_argument(
        "--reference", help="a run to measure errors from, or null; by default a precise fit of each model"
    )
    parser.add_argument("--trusted", action="store_true", help="let a saved formula run code, to make that fit")
    return parser
