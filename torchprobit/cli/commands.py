"""The commands that have run in a sweep's folder."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from torchprobit.atomic import write_whole
from torchprobit.errors import ProbitError

COMMANDS_FILE, HYDRAS_FILE = "sweep.json", "multirun.yaml"


@dataclass(frozen=True)
class Command:
    """One command that added jobs to a sweep.

    Attributes:
        words: the overrides that set its jobs.
        launcher: the overrides that chose how they are launched.
        origin: the working directory in which it was given.
    """

    words: list[str]
    launcher: list[str]
    origin: str

    @classmethod
    def of(cls, hydra: dict[str, Any]) -> "Command":
        """The command that Hydra's node of the config describes."""
        swept = [f"{key}={value}" for key, value in (hydra["sweeper"].get("params") or {}).items()]
        launcher = [
            word
            for word in hydra["overrides"]["hydra"]
            if word.lstrip("+").startswith(("hydra/launcher", "hydra.launcher"))
        ]
        return cls([*swept, *hydra["overrides"]["task"]], launcher, hydra["runtime"]["cwd"])


def commands_of(sweep: Path) -> list[Command]:
    """The commands recorded in a sweep's folder. For a sweep of an earlier release, only the last is known."""
    try:
        if (sweep / COMMANDS_FILE).exists():
            return [Command(**record) for record in json.loads((sweep / COMMANDS_FILE).read_bytes())]
        if (sweep / HYDRAS_FILE).exists():
            return [Command.of(yaml.safe_load((sweep / HYDRAS_FILE).read_text("utf-8"))["hydra"])]
    except (ValueError, TypeError, KeyError, AttributeError, yaml.YAMLError) as error:
        raise ProbitError(f"The record of the sweep in {sweep} is damaged.") from error
    return []


def record_commands(sweep: Path, commands: list[Command]) -> None:
    write_whole(sweep / COMMANDS_FILE, json.dumps([*map(vars, commands)], indent=1).encode())
