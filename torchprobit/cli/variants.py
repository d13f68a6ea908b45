"""A job's place in its sweep: what was varied, which settings do not apply to it, and its precise reference."""

import inspect
import os
import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from torchprobit.checkpoints.saving import Checkpoints
from torchprobit.cli.commands import commands_of
from torchprobit.cli.references import reference_file
from torchprobit.cli.user_code import code_digest
from torchprobit.cli.words import ROLES, is_sweep, key_of
from torchprobit.data.problem import TableProblem
from torchprobit.filenames import CHECKPOINT_FILE, RESULT_FILE
from torchprobit.reporting.idle import say_idle
from torchprobit.reporting.jobs import Job
from torchprobit.reporting.records import BOOKKEEPING
from torchprobit.results.result import Result, load


class Variant:
    """One run, which may be a job of a sweep or resume one. Settings that apply only to other variants are removed from
    its config.
    """

    def __init__(self, config: DictConfig, folder: Path, words: list[str]) -> None:
        hydra, is_resumed = HydraConfig.get(), config.resume is not None
        self.config, self.folder, self.words = config, folder, words
        self.sweep = Path(hydra.sweep.dir).absolute() if hydra.mode == RunMode.MULTIRUN else None
        self.job = Job.read(folder) if is_resumed or self.sweep else Job()
        for key, reason in drop_others_settings(config, words).items() if self.sweep or is_resumed else ():
            say_idle(key, reason)
            self.job.ignored += [key] * (key not in self.job.ignored)
        if self.sweep:
            self.job.varied = _varied(self.sweep, words)
            self.job.write(folder)

    def record_code(self) -> None:
        """Record the digest of the user's code, unless a sweep already has.

        A run that is resumed after an edit gets both digests, so that it is pooled with neither version.
        """
        earlier = self.job.code
        code = code_digest(OmegaConf.to_container(self.config))
        if self.sweep or code == (earlier and earlier.rpartition("+")[2]):
            return
        if earlier:
            print("torchprobit: a class of your own has been edited since this run began.", file=sys.stderr)
        self.job.code, self.job.identity = "+".join(filter(None, (earlier, code))), self.job.identity and "edited"
        self.job.write(self.folder)

    def applied_keys(self) -> list[str]:
        return [key for word in self.words if (key := key_of(word).replace("/", ".")) not in self.job.ignored]

    def has_chosen(self, role: str) -> bool:
        return any(key.split(".")[0] == role for key in self.applied_keys())

    def only_for(self, covariance: str, key: str) -> Any:
        """A key's value; or None if a sweep over covariances set it for another covariance."""
        if self.config[key] is None or self.config.covariance == covariance or "covariance" not in self.job.varied:
            return self.config[key]
        say_idle(key, f"it is for covariance={covariance}")
        self.job.ignored += [key] * (key not in self.job.ignored)
        self.job.write(self.folder)
        return None

    def checkpoints(self, source: Path | None) -> Checkpoints:
        """Where checkpoints are written and read. An unfinished job that starts again, as when Slurm requeues it,
        resumes by itself.
        """
        checkpoint, result = self.folder / CHECKPOINT_FILE, self.folder / RESULT_FILE
        if (
            self.sweep
            and checkpoint.exists()
            and not (result.exists() and result.stat().st_mtime >= checkpoint.stat().st_mtime)
        ):
            return Checkpoints(checkpoint, checkpoint, self.config.checkpoint_seconds, insist=False)
        return Checkpoints(checkpoint, source, self.config.checkpoint_seconds)

    def reference(self, problem: TableProblem, components: dict[str, Any]) -> Result | None:
        path, given = None, self.config.reference
        if given not in (None, "auto"):
            path = Path(str(given)).expanduser()
        elif given and self.sweep:
            model = {key: components[key] for key in ("invariance", "covariance", "prior")}
            path = reference_file(problem, model, self.config.device, self.sweep)
        elif given and self.job.reference and (self.folder / self.job.reference).is_file():
            path = self.folder / self.job.reference
        if self.sweep and path:
            self.job.reference = os.path.relpath(path, self.folder)
            self.job.write(self.folder)
        return load(path) if path else None


def _varied(sweep: Path, words: list[str]) -> dict[str, str]:
    """Those of a job's words whose keys take several values in the sweep, or in the earlier ones in its folder."""
    commands = [{key_of(word): word for word in command.words} for command in commands_of(sweep)]
    keys = {
        key
        for typed in commands
        for key in typed
        if is_sweep(typed[key]) or any(typed[key] != other.get(key) for other in commands)
    }
    keys -= {*BOOKKEEPING, "reference"}
    return {key_of(word): word.partition("=")[2] for word in words if key_of(word) in keys}


def drop_others_settings(config: DictConfig, words: list[str]) -> dict[str, str]:
    """Removes from the config, and returns with the reason, the keys that `++` forced on a part that lacks them."""
    dropped = {}
    for key in (key_of(word) for word in words if word.startswith("++")):
        role, name, *_ = [*key.split("."), ""]
        if role in ROLES and name and not name.startswith("_") and not _takes(target := config[role]._target_, name):
            config[role] = {kept: value for kept, value in config[role].items() if kept != name}
            dropped[key] = f"{target.rpartition('.')[2]} has no such setting"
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
