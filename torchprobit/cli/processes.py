"""The command under `torchrun`, and its threads under a launcher."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist
from omegaconf import DictConfig

from torchprobit.cli.words import inserted, key_of, quote
from torchprobit.errors import ProbitError, require_count
from torchprobit.model.shards import Shards

#: The seconds to wait for another process, unless TORCHPROBIT_TIMEOUT says otherwise.
TIMEOUT = 600


@contextmanager
def joined(make_words: Callable[[], list[str]]) -> Iterator[list[str]]:
    """Join the other processes, and yield this one's command line. The first process makes it for all."""
    seconds = os.environ.get("TORCHPROBIT_TIMEOUT", str(TIMEOUT))
    require_count("TORCHPROBIT_TIMEOUT", int(seconds) if seconds.isdigit() else seconds)
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    try:  # NCCL refuses two processes on one GPU, and only small sums travel.
        dist.init_process_group("gloo", timeout=timedelta(seconds=int(seconds)))
    except (RuntimeError, ValueError) as error:
        raise ProbitError(f"Cannot join the other processes: {str(error).splitlines()[0]}") from error
    shards = Shards.of_group()
    words = json.loads(shards.scatter([json.dumps(make_words()).encode()] * shards.size if shards.rank == 0 else []))
    if {"-m", "--multirun"} & set(words) or "experiment" in map(key_of, words):
        raise ProbitError("Several processes share one fit. For a sweep in parallel, use hydra/launcher=parallel.")
    if shards.rank == 0:
        yield words
    else:
        with tempfile.TemporaryDirectory() as scratch:  # Hydra must have a folder, but only the first one's is kept.
            yield inserted(
                [word for word in words if key_of(word) != "hydra.run.dir"], [quote(f"hydra.run.dir={scratch}")]
            )
    dist.destroy_process_group()


def set_threads(threads: int | str, launcher: DictConfig) -> None:
    """Set PyTorch's threads. `auto` gives a job its share of the cores under a launcher, and otherwise changes
    nothing.
    """
    if threads == "auto":
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if "n_jobs" in launcher:
            threads = max(1, cores // (launcher.n_jobs if launcher.n_jobs > 0 else max(1, cores + 1 + launcher.n_jobs)))
        elif "cpus_per_task" in launcher:
            threads = min(cores, launcher.cpus_per_task or 1)
        else:
            return
    require_count("threads", threads)
    torch.set_num_threads(int(threads))
