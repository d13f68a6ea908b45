"""A job's place in its sweep: what was varied, which settings are not its own, and its precise reference."""

import hashlib
import inspect
import json
import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from torchprobit.api import fit_problem
from torchprobit.assembly import assemble
from torchprobit.checkpoints.identity import identify
from torchprobit.checkpoints.saving import Checkpoints
from torchprobit.cli.words import ROLES, key_of
from torchprobit.data.problem import TableProblem
from torchprobit.filenames import CHECKPOINT_FILE, RESULT_FILE
from torchprobit.reporting.idle import say_idle
from torchprobit.reporting.jobs import Job
from torchprobit.results import storage
from torchprobit.results.result import Result, load
from torchprobit.training import Accelerated

REFERENCE = {"precision": 0.002, "max_particles": 2**15}
#: No job is likely to share its random numbers.
REFERENCE_SEED = 2**40


class Variant:
    """Of a run, which may be a job of a sweep or go on with one. Settings that are not its own leave its config."""

    def __init__(self, config: DictConfig, folder: Path, words: list[str]) -> None:
        hydra, is_resumed = HydraConfig.get(), config.resume is not None
        self.config, self.folder, self.words, self.job = (
            config,
            folder,
            words,
            Job.read(folder) if is_resumed else Job(),
        )
        self.sweep = Path(hydra.sweep.dir).absolute() if hydra.mode == RunMode.MULTIRUN else None
        if self.sweep or is_resumed:
            self.job.ignored = _drop_others_settings(config, words)
        if self.sweep:
            self.job.varied = _varied(self.sweep, words)
            self.job.write(folder)

    def own_keys(self) -> list[str]:
        return [key for word in self.words if (key := key_of(word).replace("/", ".")) not in self.job.ignored]

    def has_chosen(self, role: str) -> bool:
        return any(key.split(".")[0] == role for key in self.own_keys())

    def only_for(self, covariance: str, key: str) -> Any:
        """A key's value; or None where a sweep over covariances has it for another."""
        if self.config[key] is None or self.config.covariance == covariance or "covariance" not in self.job.varied:
            return self.config[key]
        say_idle(key, f"it is for covariance={covariance}")
        self.job.ignored.append(key)
        self.job.write(self.folder)
        return None

    def checkpoints(self, source: Path | None) -> Checkpoints:
        """A job that finds itself unfinished, as when Slurm has requeued it, goes on."""
        own, result = self.folder / CHECKPOINT_FILE, self.folder / RESULT_FILE
        if self.sweep and own.exists() and not (result.exists() and result.stat().st_mtime >= own.stat().st_mtime):
            return Checkpoints(own, own, self.config.checkpoint_seconds, insist=False)
        return Checkpoints(own, source, self.config.checkpoint_seconds)

    def reference(self, problem: TableProblem, components: dict[str, Any]) -> Result | None:
        path, given = None, self.config.reference
        if given not in (None, "auto"):
            path = Path(str(given)).expanduser()
        elif given and self.sweep:
            model = {key: components[key] for key in ("invariance", "covariance", "prior")}
            path = _reference_file(problem, model, self.config.device, self.sweep)
        elif given and self.job.reference and (self.folder / self.job.reference).is_file():
            path = self.folder / self.job.reference
        if self.sweep and path:
            self.job.reference = os.path.relpath(path, self.folder)
            self.job.write(self.folder)
        return load(path) if path else None


def _varied(sweep: Path, words: list[str]) -> dict[str, str]:
    """Those of a job's words whose keys take several values in the sweep."""
    hydra: Any = OmegaConf.to_container(OmegaConf.load(sweep / "multirun.yaml").hydra)
    swept = [
        *(f"{key}={value}" for key, value in (hydra["sweeper"].get("params") or {}).items()),
        *hydra["overrides"]["task"],
    ]
    keys = {key_of(word) for word in swept if OverridesParser.create().parse_override(word).is_sweep_override()}
    return {key_of(word): word.partition("=")[2] for word in words if key_of(word) in keys}


def _drop_others_settings(config: DictConfig, words: list[str]) -> list[str]:
    """Removes from the config, and returns, the keys that `++` forced on a component that does not take them."""
    dropped = []
    for key in (key_of(word) for word in words if word.startswith("++")):
        role, name, *_ = [*key.split("."), ""]
        if role in ROLES and name and not name.startswith("_") and not _takes(target := config[role]._target_, name):
            say_idle(key, f"{target.rpartition('.')[2]} has no such setting")
            config[role] = {own: value for own, value in config[role].items() if own != name}
            dropped.append(key)
    return dropped


def _takes(target: str, name: str) -> bool:
    try:
        made = get_object(target)
        inspect.signature(made.__init__ if isinstance(made, type) else made).bind_partial(**{name: None})  # type: ignore[misc]
    except TypeError:
        return False
    except (ImportError, ValueError):  # Building it will say so.
        return True
    return True


def _reference_file(problem: TableProblem, model: dict[str, Any], device: str, sweep: Path) -> Path | None:
    """A precise fit of this data and `model`, which the first job to need it makes. None if there is no maximum."""
    trainer = assemble(problem, **model, method=Accelerated(**REFERENCE))  # type: ignore[arg-type]
    observations = problem.observations
    space = trainer._space(observations)
    # Several invariances may fit one model, whose parameters then have the same names.
    identity = {
        key: text for key, text in identify(trainer, observations, 0).items() if not key.startswith("invariance")
    }
    digest = hashlib.sha256(json.dumps([identity, problem.parameter_names(space)]).encode()).hexdigest()[:16]
    (path := sweep / "references" / f"{digest}.json").parent.mkdir(exist_ok=True)
    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # Without locks, jobs may make the same fit twice.
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        if not path.exists():
            storage.write(fit_problem(problem, trainer, REFERENCE_SEED, device), path, with_model=False)
    if faults := {warning.kind for warning in load(path).warnings} & {"not_converged", "ridge", "boundary"}:
        message = f"the precise fit ends as {' and '.join(sorted(faults))}, so this job has no bias or rmse"
        print(f"torchprobit: {message}.", file=sys.stderr)
        return None
    return path
