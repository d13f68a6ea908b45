"""`torchprobit predict`: probabilities for the rows of a file, from a run's folder."""

import argparse
import sys
import warnings
from pathlib import Path

from torchprobit.atomic import write_whole
from torchprobit.cli.settings import read_missing
from torchprobit.data.other_tables import read_like
from torchprobit.data.reading import TableFile
from torchprobit.errors import ProbitError
from torchprobit.filenames import CHECKPOINT_FILE, FIT_FILE, RESULT_FILE
from torchprobit.reporting.output import as_csv
from torchprobit.results.result import load
from torchprobit.truncated.probability import N_PARTICLES

FILE_OPTIONS = ("encoding", "separator", "decimal", "sheet", "missing", "text")


def predict(words: list[str]) -> None:
    given = _parser().parse_args(words)
    inputs = [given.file, given.run, *(given.run / name for name in (FIT_FILE, RESULT_FILE, CHECKPOINT_FILE))]
    if given.output and given.output.exists() and any(path.exists() and path.samefile(given.output) for path in inputs):
        raise ProbitError(f"The output {given.output} would overwrite an input.")
    result = load(given.run, trusted=given.trusted)
    reading = {option: getattr(given, option) for option in FILE_OPTIONS}
    reading |= {
        "missing": read_missing(";".join(given.missing or ()) or None),
        "text": [name.strip() for each in given.text or () for name in each.split(",")],
    }
    options = {"given": given.given, "n_particles": given.particles, "seed": given.seed}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", UserWarning)
        fitted = result._model().coded
        file = TableFile(given.file, **reading, guess=given.guess == "true")
        table = read_like(fitted.coding, fitted.table, file)
        # Reading it has already warned of likely codes for missing values.
        options["missing"] = {name: [] for name in table.columns}
        table = table.set_axis(range(1, len(table) + 1)).rename_axis("row")
        if given.patterns and given.effects != "average":
            raise ProbitError("--patterns averages over random effects. Ask for each pattern with --event.")
        options |= {} if given.patterns else {"effects": given.effects}
        found = (result.pattern_probabilities if given.patterns else result.predict)(table, **options)
        for event in given.event:
            found[event] = result.probability(event, table, **options)
    for message in dict.fromkeys(str(warning.message) for warning in raised):
        print(f"torchprobit: warning: {message}", file=sys.stderr)
    text = as_csv(found.reset_index(allow_duplicates=True))
    if given.output:
        write_whole(given.output, text.encode())
    else:
        sys.stdout.write(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchprobit predict", description="Write the marginal probabilities of a file's rows as CSV."
    )
    parser.add_argument("run", type=Path, help="a run's folder, or a saved fit")
    parser.add_argument("file", type=Path, help="a table with the fit's covariates")
    parser.add_argument("-o", "--output", type=Path, help="the CSV file; by default, standard output")
    parser.add_argument(
        "--event", action="append", default=[], help="add a column for any, all, 'at least 2' or 'y1=1, y2=0'"
    )
    parser.add_argument(
        "--given", help="make every column conditional on this event, or on the other responses `observed`"
    )
    parser.add_argument("--patterns", action="store_true", help="every whole pattern, in place of the marginals")
    parser.add_argument(
        "--effects", choices=["average", "predicted"], default="average", help="of random effects, for a known level"
    )
    parser.add_argument("--particles", type=int, default=N_PARTICLES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--trusted", action="store_true", help="allow any Python code in the fit's formula")
    for option in FILE_OPTIONS:
        action = "append" if option in ("missing", "text") else "store"
        parser.add_argument(f"--{option}", action=action, help="of the file, as for a fit")
    parser.add_argument("--guess", choices=["true", "false"], default="true", help="false reads the file as it stands")
    return parser
