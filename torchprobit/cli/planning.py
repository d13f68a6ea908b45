"""Which of a sweep's jobs are still to run, and in which folders."""

import glob
import hashlib
import json
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from torchprobit.cli.settings import READ_TABLE, build
from torchprobit.cli.user_code import code_digest
from torchprobit.cli.variants import drop_others_settings
from torchprobit.cli.words import MODEL_KEYS, key_of, quote
from torchprobit.errors import ProbitError
from torchprobit.filenames import ERROR_FILE, RESULT_FILE
from torchprobit.model import Target
from torchprobit.reporting.idle import say_idle
from torchprobit.reporting.jobs import JOB_FILE, Job
from torchprobit.reporting.records import BOOKKEEPING, Record


class Plan:
    """The jobs of a sweep. A job is identified by its settings, its data and the user's code, however it was typed.

    Attributes:
        folders: of all the jobs that were asked for.
        launches: by folder, the words of those that must run.
    """

    def __init__(self, sweep: Path, compose: Callable[[list[str]], DictConfig]) -> None:
        self.sweep = sweep
        self.compose = compose
        self._data = cache(_data_digest)
        self.folders: list[Path] = []
        self.launches: dict[Path, list[str]] = {}
        self.said: set[str] = set()
        found = {path.parent for path in sweep.rglob(JOB_FILE)} | {path.parent for path in sweep.rglob(".hydra")}
        self.had_jobs = bool(found)
        self.known = {Job.read(folder).identity: folder for folder in sorted(found)}
        self.unmarked = [Record(folder) for folder in sorted(found) if Job.read(folder).identity is None]
        self.numbers = count(1 + max((int(path.name) for path in sweep.iterdir() if path.name.isdecimal()), default=-1))

    def add(self, words: list[str], is_resumed: bool) -> None:
        config = self.compose(words)
        job = self._job(config, words)
        folder = self.known.get(job.identity) or self._of_earlier_release(config, words) or self._new_folder(config)
        if folder in self.folders:
            return
        self.known[job.identity] = folder
        self.folders.append(folder)
        if ((folder / RESULT_FILE).exists() or Job.read(folder).is_done) and not (folder / ERROR_FILE).exists():
            return
        folder.mkdir(parents=True, exist_ok=True)
        job.write(folder)
        subdir = [quote(f"hydra.sweep.subdir={folder.relative_to(self.sweep)}")]
        self.launches[folder] = [
            *words,
            *subdir,
            *[quote(f"++resume={folder}")] * (is_resumed and "experiment" not in config),
        ]

    def report(self) -> None:
        """Hydra numbers what it launches from 0, whatever the folders are."""
        if self.had_jobs:
            names = ", ".join(str(folder.relative_to(self.sweep)) for folder in self.launches)
            done = f"{len(self.folders) - len(self.launches)} of these {len(self.folders)} jobs are already finished."
            print(f"torchprobit: {done}" + f" The folders of the rest: {names}." * bool(names), file=sys.stderr)

    def _job(self, config: DictConfig, words: list[str]) -> Job:
        pruned = OmegaConf.masked_copy(config, [str(key) for key in config if key not in ("hydra", *BOOKKEEPING)])
        OmegaConf.set_struct(pruned, False)
        ignored, typed = [*drop_others_settings(pruned, words)], [*map(key_of, words)]
        if pruned.get("covariance") != "factor" and not isinstance(pruned.get("factors"), str | DictConfig):
            ignored += [key for key in ("factors", "rotation") if key in typed and pruned.pop(key, None) is not None]
            pruned.factors = pruned.rotation = None
        for name, reason in _idle_in_sampler(pruned).items():
            if (
                pruned.sampler.pop(name, None) is not None
                and (key := f"sampler.{name}") in typed
                and key + reason not in self.said
            ):
                self.said.add(key + reason)
                say_idle(key, reason)
            ignored.append(f"sampler.{name}")
        # A key that is unset is left out, so that a job keeps the identity it had before the key existed.
        relations = pruned.pop("relations", None)
        settings: Any = OmegaConf.to_container(pruned)
        with suppress(OmegaConfBaseException):
            settings = OmegaConf.to_container(pruned, resolve=True)
        if "data" in settings and settings["data"].get("covariance_by") is None:  # Likewise.
            settings["data"].pop("covariance_by", None)
        code = code_digest(settings)
        path = OmegaConf.select(pruned, "data.path", default=None, throw_on_resolution_failure=False)
        if isinstance(path, str):
            settings["data"]["path"] = os.path.abspath(os.path.expanduser(path))
        table = {key: value for key, value in settings.get("data", {}).items() if key not in MODEL_KEYS}
        data = None if "experiment" in pruned else self._data(json.dumps(table))
        paths = [] if relations is None else [*relations.values()] if isinstance(relations, DictConfig) else [relations]
        matrices = [self._data(json.dumps({"_target_": READ_TABLE, "path": str(path)})) for path in paths]
        return Job(ignored=ignored, identity=_digest([_as_floats(settings), code, data, *matrices]), code=code)

    def _of_earlier_release(self, config: DictConfig, words: list[str]) -> Path | None:
        """The folder of a job that has no recorded identity, if it has the same words and the data file has not changed
        since.
        """
        typed = dict(word.lstrip("+~").partition("=")[::2] for word in words)
        path = OmegaConf.select(config, "data.path")
        changed = max((file.stat().st_mtime for file in _files(path)), default=0) if path else 0
        for record in self.unmarked:
            if record.typed == {key: text for key, text in typed.items() if key not in BOOKKEEPING}:
                with suppress(OSError):
                    if changed <= (record.folder / ".hydra/overrides.yaml").stat().st_mtime:
                        return record.folder
        return None

    def _new_folder(self, config: DictConfig) -> Path:
        with open_dict(config):
            config.hydra.job.num = config.hydra.job.id = next(self.numbers)
        name = str(config.hydra.sweep.subdir)
        names = (f"{name}_{copy}" if copy > 1 else name for copy in count(1))
        return next(self.sweep / candidate for candidate in names if not (self.sweep / candidate).exists())


def _idle_in_sampler(config: DictConfig) -> dict[str, str]:
    """The settings of a packaged sampler that its other settings leave with no effect, whatever the data."""
    if "experiment" in config or not str(OmegaConf.select(config, "sampler._target_")).startswith("torchprobit."):
        return {}
    edges = torch.zeros(1, 2)
    try:
        return build(config, "sampler")._idle_settings(Target(edges, torch.eye(2) + 1, edges, edges + 1), True)
    except (ProbitError, OmegaConfBaseException):  # The job will say so.
        return {}


def _data_digest(node: str) -> str | None:
    """A digest of a file's bytes, or of the table that a function makes. `node` is the config's node, as JSON."""
    settings, digest = json.loads(node), hashlib.sha256()
    try:
        if settings.get("_target_") == READ_TABLE:
            for file in _files(settings["path"]):
                with file.open("rb") as opened:
                    digest.update(hashlib.file_digest(opened, "sha256").digest())
        elif isinstance(table := build({"data": DictConfig(settings)}, "data"), pd.DataFrame):
            digest.update(pd.util.hash_pandas_object(table).to_numpy().tobytes())
        else:
            digest.update(pickle.dumps(table))
    except Exception:  # The job will meet the same fault, and report it.
        return None
    return digest.hexdigest()


def _files(given: Any) -> list[Path]:
    """The files that a path, a folder or a pattern stands for."""
    path = Path(str(given)).expanduser()
    found = (
        path.rglob("*")
        if path.is_dir()
        else [path]
        if path.exists()
        else map(Path, glob.glob(str(path), recursive=True))
    )
    return sorted(file for file in found if file.is_file())


def _as_floats(node: Any) -> Any:
    """Make integers floats, so that 2 and 2.0 are one setting. A seed too large for a float is left alone."""
    if isinstance(node, dict):
        return {str(key): _as_floats(value) for key, value in node.items()}
    return float(node) if type(node) is int and abs(node) < 2**53 else node


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:32]
