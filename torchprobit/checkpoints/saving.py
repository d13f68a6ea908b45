"""The callback that saves and restores a fit."""

import io
import logging
import pickle
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path

import torch

from torchprobit.checkpoints import schema
from torchprobit.checkpoints.file import FORMAT, read_checkpoint, write_checkpoint
from torchprobit.checkpoints.identity import first_difference
from torchprobit.errors import ProbitError, require_between
from torchprobit.kernels import working_clock
from torchprobit.legacy.checkpoints import migrated_identity, migrated_state
from torchprobit.numerics.threads import set_torch_threads
from torchprobit.training.method import State
from torchprobit.training.trainer import Callback, Trainer

log = logging.getLogger(__name__)

#: The default interval between checkpoints.
SECONDS = 5
#: Whatever the interval, fitting goes on for this many times as long as the last checkpoint took to write. So writing
#: costs at most 5% of the time.
LEAST_WORK = 20


class Checkpoints(Callback):
    """Saves a fit's state at the start and then at intervals, and resumes from an earlier checkpoint.

    Args:
        path: where to save.
        source: the checkpoint to resume from, if it exists.
        seconds: the interval. With 0 it saves after every iteration, and with None never.
        insist: refuse a `source` that is of another fit. Otherwise it is ignored.

    Attributes:
        earlier_seconds: the time that the fit had taken before it was resumed.
    """

    def __init__(self, path: Path, source: Path | None, seconds: float | None = SECONDS, insist: bool = True) -> None:
        if seconds is not None and seconds != 0:
            require_between("checkpoint_seconds", seconds, 0)
        self.path, self.source, self.seconds = path, source, seconds
        self.insist, self.due, self.earlier_seconds = insist, 0.0, 0.0
        self.identity: dict[str, str] = {}

    @contextmanager
    def attached(self, trainer: Trainer, identity: dict[str, str], rules: int) -> Iterator[None]:
        """Add this as the first callback, so that the others begin at the restored state.

        `rules` is the version of the rules by which the table was read.
        """
        self.identity = identity
        self.rules = rules
        threads = torch.get_num_threads()
        trainer.callbacks.insert(0, self)
        self.began = working_clock()
        try:
            yield
        finally:
            trainer.callbacks.remove(self)
            set_torch_threads(threads)

    def on_begin(self, trainer: Trainer, state: State) -> None:
        shards = trainer.shards
        parts = self._read(self.source) if shards.rank == 0 and self.source and self.source.exists() else []
        if contents := shards.scatter(parts or [b""] * shards.size):
            try:
                saved = torch.load(io.BytesIO(contents), map_location="cpu", weights_only=True)
            except (pickle.UnpicklingError, RuntimeError) as error:
                raise ProbitError(f"{self.source} holds more than tensors and numbers, so it is not loaded.") from error
            captured = migrated_state(saved["state"], saved.get("format", 1), state)
            schema.restore(state, captured)
            trainer.load_state_dict(saved["modules"])
            set_torch_threads(saved["threads"])  # They set the order of sums, and so the last digits.
            self.earlier_seconds = saved.get("seconds", 0.0)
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
                "state": schema.capture(state),
                "modules": dict(trainer.state_dict()),
                "threads": torch.get_num_threads(),
                "seconds": self.earlier_seconds + working_clock() - self.began,
            }
        except TypeError as error:  # A researcher's own method may keep anything, and must still run.
            self.seconds = None
            warnings.warn(f"No further checkpoint is written: {error}.", stacklevel=1)
            return
        contents = io.BytesIO()
        torch.save(saved, contents)
        if parts := trainer.shards.gather(contents.getvalue()):
            write_checkpoint(
                self.path, {"iteration": state.iteration, "fit": self.identity, "rules": self.rules}, parts
            )
        ended = time.monotonic()
        self.due = ended + (self.seconds and max(self.seconds, LEAST_WORK * (ended - began)))

    def _read(self, path: Path) -> list[bytes]:
        header, states = read_checkpoint(path)
        theirs = migrated_identity(header["fit"], header["format"])
        if difference := first_difference(theirs, self.identity):
            if not self.insist:
                return []
            raise ProbitError(f"Cannot resume: the checkpoint {path} is of a fit with {difference}.")
        return [states[first:last] for first, last in pairwise(accumulate(header["sizes"], initial=0))]
