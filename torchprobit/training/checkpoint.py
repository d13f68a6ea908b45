"""Checkpoints.

The file is three parts: a line with the format and the SHA-256 of the rest, a line of JSON that says which fit it is,
and each process's state as written by `torch.save`, holding only tensors and numbers.
"""

import hashlib
import io
import json
import logging
import pickle
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import torch

from torchprobit.atomic import write_whole
from torchprobit.errors import ProbitError, require_between
from torchprobit.model import Observations
from torchprobit.model.shards import Shards
from torchprobit.training import snapshot
from torchprobit.training.method import State
from torchprobit.training.trainer import Callback, Trainer

log = logging.getLogger(__name__)

CHECKPOINT_FILE = "checkpoint.bin"
SIGNATURE, FORMAT = b"torchprobit-checkpoint", 2
#: Whatever the interval asked for, fitting goes on this many times as long as the last checkpoint took to write.
LEAST_WORK = 20


def identify(trainer: Trainer, observations: Observations, seed: int) -> dict[str, str]:
    """All that decides a fit's numbers, by name."""
    settings = {
        **trainer.components._asdict(),
        "method": trainer.method,
        "start": trainer.start,
        "seed": seed,
        "prior": None if trainer.prior is None else "weak",
        "dof": observations.dof,
        "device": observations.weights.device.type,
        "processes": trainer.shards.size,
    }
    described = [snapshot.describe(name, value) for name, value in settings.items()]
    return {"data": snapshot.fingerprint(observations)} | {
        key: text for part in described for key, text in part.items()
    }


def first_difference(theirs: dict[str, str], ours: dict[str, str]) -> str | None:
    """In words. A setting that only one of them has, as after an upgrade, is no difference."""
    for name in (name for name in ours if theirs.get(name, ours[name]) != ours[name]):
        return (
            "other data, or another formula or response"
            if name == "data"
            else f"{name}={theirs[name]}, not {ours[name]}"
        )
    return None


def require_one_fit(shards: Shards, identity: dict[str, str]) -> None:
    """Refuse processes that were given different data or settings."""
    first = json.loads(shards.scatter([json.dumps(identity).encode()] * shards.size))
    if difference := first_difference(first, identity):
        raise ProbitError(f"Process {shards.rank} has not the same fit as process 0, which has {difference}.")


class Checkpoints(Callback):
    """Saves the state at the start and then about every `seconds`; with 0, after every iteration.

    With None it never saves. It starts from the checkpoint at `source`, if there is one.
    """

    def __init__(self, path: Path, source: Path | None, seconds: float | None = 5.0) -> None:
        if seconds is not None and seconds != 0:
            require_between("checkpoint_seconds", seconds, 0)
        self.path, self.source, self.seconds = path, source, seconds
        self.due = 0.0
        self.identity: dict[str, str] = {}

    @contextmanager
    def attached(self, trainer: Trainer, identity: dict[str, str], rules: int) -> Iterator[None]:
        """It goes first, so that the other callbacks begin at the restored state. `rules` read the table."""
        self.identity, self.rules, threads = identity, rules, torch.get_num_threads()
        trainer.callbacks.insert(0, self)
        try:
            yield
        finally:
            trainer.callbacks.remove(self)
            torch.set_num_threads(threads)

    def on_begin(self, trainer: Trainer, state: State) -> None:
        shards = trainer.shards
        parts = self._read(self.source) if shards.rank == 0 and self.source and self.source.exists() else []
        if own := shards.scatter(parts or [b""] * shards.size):
            try:
                saved = torch.load(io.BytesIO(own), map_location="cpu", weights_only=True)
            except (pickle.UnpicklingError, RuntimeError) as error:
                raise ProbitError(f"{self.source} holds more than tensors and numbers, so it is not loaded.") from error
            captured = saved["state"] if "format" in saved else snapshot.from_format_1(saved["state"], state)
            snapshot.restore(state, captured)
            trainer.load_state_dict(saved["modules"])
            torch.set_num_threads(saved["threads"])  # They set the order of sums, and so the last digits.
            log.info("Resumed after iteration %d.", state.iteration)
        self._save(trainer, state)

    def on_iteration(self, trainer: Trainer, state: State) -> None:
        if self.seconds is not None and state.observations.total(time.monotonic() >= self.due):
            self._save(trainer, state)

    def _save(self, trainer: Trainer, state: State) -> None:
        if self.seconds is None:
            return
        began = time.monotonic()
        try:
            saved = {
                "format": FORMAT,
                "state": snapshot.capture(state),
                "modules": dict(trainer.state_dict()),
                "threads": torch.get_num_threads(),
            }
        except TypeError as error:  # A researcher's own method may keep anything, and must still run.
            self.seconds = None
            warnings.warn(f"No further checkpoint is written: {error}.", stacklevel=1)
            return
        torch.save(saved, own := io.BytesIO())
        if parts := trainer.shards.gather(own.getvalue()):
            header = {"iteration": state.iteration, "fit": self.identity, "rules": self.rules}
            body = b"".join([json.dumps(header | {"sizes": [*map(len, parts)]}).encode(), b"\n", *parts])
            write_whole(
                self.path, b"%s %d %s\n" % (SIGNATURE, FORMAT, hashlib.sha256(body).hexdigest().encode()) + body
            )
        ended = time.monotonic()
        self.due = ended + (self.seconds and max(self.seconds, LEAST_WORK * (ended - began)))

    def _read(self, path: Path) -> list[bytes]:
        header, states = read_checkpoint(path)
        if difference := first_difference({"prior": "None"} | header["fit"], self.identity):
            raise ProbitError(f"Cannot resume: the checkpoint {path} is of a fit with {difference}.")
        return [states[first:last] for first, last in pairwise(accumulate(header["sizes"], initial=0))]


def read_checkpoint(path: Path) -> tuple[dict[str, Any], bytes]:
    """The header, and the processes' states."""
    first_line, _, body = path.read_bytes().partition(b"\n")
    signature, version, checksum = [*first_line.split(b" "), b"", b""][:3]
    if signature != SIGNATURE or not version.isdigit():
        raise ProbitError(f"Cannot resume: {path} is damaged, or is not a checkpoint.")
    if not 1 <= int(version) <= FORMAT:
        raise ProbitError(f"Cannot resume: {path} has format {int(version)}, but this release reads up to {FORMAT}.")
    if hashlib.sha256(body).hexdigest().encode() != checksum:
        raise ProbitError(f"Cannot resume: {path} is damaged; its contents do not match their checksum.")
    header, _, states = body.partition(b"\n")
    return json.loads(header) | {"format": int(version)}, states
