"""What a job of a sweep leaves for the comparison, beside its result."""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path

from torchprobit.atomic import write_whole

JOB_FILE = "job.json"
#: In bytes, and well within the 255 that file systems allow.
LONGEST_NAME = 120


@dataclass
class Job:
    """The contents of `job.json`.

    Attributes:
        varied: its value of each key that the sweep varies.
        ignored: the keys that matter only to the sweep's other variants.
        reference: the file of its precise fit, from the job's folder.
        identity: a digest of its settings, its data and its `code`, which is itself a digest of the user's classes.
        is_done: whether it is a study that has ended. A fit shows that by its result.
    """

    varied: dict[str, str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    reference: str | None = None
    identity: str | None = None
    code: str | None = None
    is_done: bool = False

    @classmethod
    def read(cls, folder: Path) -> "Job":
        try:
            return cls(**json.loads((folder / JOB_FILE).read_bytes()))
        except (OSError, ValueError, TypeError):  # A single run has none, nor has a job that never began.
            return cls()

    def write(self, folder: Path) -> None:
        write_whole(folder / JOB_FILE, json.dumps(vars(self), indent=1).encode())

    @property
    def name(self) -> str:
        """The name of its folder of events, and so of its run in TensorBoard. It is safe as one part of a path, or is
        empty.
        """
        text = ",".join(f"{key}={value}" for key, value in self.varied.items() if key not in self.ignored)
        text = re.sub(r"[^\w=,.+~-]+", "_", text).replace("tfevents", "tf-events")
        return text.encode()[:LONGEST_NAME].decode(errors="ignore").strip(".")
