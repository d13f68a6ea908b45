"""The precise fit that a run's errors are measured from."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any

from torchprobit.api import fit_problem
from torchprobit.assembly import assemble
from torchprobit.checkpoints.identity import identify
from torchprobit.cli.locks import locked
from torchprobit.data.problem import TableProblem
from torchprobit.results import storage
from torchprobit.results.result import load
from torchprobit.training import Accelerated

#: Five times the default precision, so that the reference's error is small beside a run's.
REFERENCE = {"precision": 0.002, "max_particles": 2**15}
#: A seed that no job is likely to use, so that the reference's error is independent of theirs.
REFERENCE_SEED = 2**40


def reference_file(problem: TableProblem, model: dict[str, Any], device: str, sweep: Path) -> Path | None:
    """A precise fit of this data and `model`, which the first job to need it makes. None if there is no maximum."""
    trainer = assemble(problem, **model, method=Accelerated(**REFERENCE))  # type: ignore[arg-type]
    observations = problem.observations
    space = trainer._space(observations)
    # Several invariances may fit one model, whose parameters then have the same names.
    identity = {
        key: text for key, text in identify(trainer, observations, 0).items() if not key.startswith("invariance")
    }
    digest = hashlib.sha256(json.dumps([identity, problem.parameter_names(space)]).encode()).hexdigest()[:16]
    path = sweep / "references" / f"{digest}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    with locked(path.with_suffix(".lock")):
        if not path.exists():
            storage.write(fit_problem(problem, trainer, REFERENCE_SEED, device), path, with_model=False)
    if faults := {warning.kind for warning in load(path).warnings} & {"not_converged", "ridge", "boundary"}:
        message = f"the precise fit ends as {' and '.join(sorted(faults))}, so this job has no bias or rmse"
        print(f"torchprobit: {message}.", file=sys.stderr)
        return None
    return path
