"""Runs as their folders describe them, and which of them are replicates of one variant."""

import hashlib
import json
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchprobit.data.records import decode_table
from torchprobit.errors import ProbitError
from torchprobit.filenames import ERROR_FILE, FIT_FILE, RESULT_FILE
from torchprobit.legacy.tables import with_arrow_tables
from torchprobit.reporting.jobs import Job
from torchprobit.results.environment import MACHINE, VERSIONS
from torchprobit.results.result import Result, load

REPLICATE_KEYS = ("seed", "data.seed")
#: These say what is done with a fit, and change nothing in it.
BOOKKEEPING = ("resume", "trusted", "cost", "checkpoint_seconds")


@dataclass(frozen=True)
class Record:
    """A run's folder. Reading it runs no code from the folder."""

    folder: Path

    @classmethod
    def under(cls, folder: Path) -> list["Record"]:
        """The fits under a folder that have finished or failed, in the order of their numbers."""
        found = {path.parent for name in (RESULT_FILE, ERROR_FILE) for path in folder.rglob(name)}
        records = [cls(path) for path in sorted(found, key=lambda path: (len(str(path)), path))]
        return [record for record in records if "experiment._target_" not in record.settings]

    @cached_property
    def job(self) -> Job:
        return Job.read(self.folder)

    @cached_property
    def error(self) -> str | None:
        path = self.folder / ERROR_FILE
        return [*path.read_text("utf-8", "replace").splitlines(), ""][0] if path.exists() else None

    @cached_property
    def result(self) -> Result:
        return load(self.folder / RESULT_FILE)

    @cached_property
    def typed(self) -> dict[str, str]:
        """The keys on its command line, with their text."""
        words = [str(word).lstrip("+~").partition("=") for word in self._yaml("overrides") or ()]
        return {key: text for key, _, text in words if key not in BOOKKEEPING}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The run's settings by dotted key, without those that it ignored. A group's value is the name of the
        choice.
        """
        runtime = (self._yaml("hydra") or {}).get("hydra", {}).get("runtime", {})
        settings = _flat(self._yaml("config") or {})
        settings |= {key: name for key, name in runtime.get("choices", {}).items() if not key.startswith("hydra")}
        if isinstance(path := settings.get("data.path"), str):
            settings["data.path"] = os.path.normpath(Path(runtime.get("cwd", ""), os.path.expanduser(path)))
        return {key: value for key, value in settings.items() if key not in (*BOOKKEEPING, *self.job.ignored)}

    @property
    def replicate(self) -> tuple[Hashable, ...]:
        return tuple(self.settings.get(key) for key in REPLICATE_KEYS) if self.settings else (self.folder, None)

    @cached_property
    def data(self) -> str | None:
        """A digest of the rows that were fitted, if they were saved."""
        if self.error is not None or not (self.folder / FIT_FILE).exists():
            return None
        # The values are hashed, since the stored bytes depend on the format and on the libraries' versions.
        model = with_arrow_tables(json.loads((self.folder / FIT_FILE).read_bytes())["model"])
        table = decode_table(model["table"])
        values = pd.util.hash_pandas_object(table).to_numpy().tobytes()
        return hashlib.sha256(repr([*table.columns]).encode() + values).hexdigest()[:6]

    @property
    def versions(self) -> str | None:
        return self._environment(VERSIONS)

    @property
    def machine(self) -> str | None:
        return self._environment(MACHINE)

    def _environment(self, keys: Iterable[str]) -> str | None:
        if self.error is not None:
            return None
        known = self.result.environment or {}
        return ", ".join(f"{key} {known[key]}" for key in keys if known.get(key) is not None) or "not recorded"

    def _yaml(self, name: str) -> Any:
        try:
            return yaml.safe_load((self.folder / f".hydra/{name}.yaml").read_text("utf-8"))
        except FileNotFoundError:
            return None
        except (yaml.YAMLError, UnicodeError) as error:
            raise ProbitError(f"The record of the settings in {self.folder} is damaged.") from error


def variants_of(records: list[Record]) -> dict[str, list[Record]]:
    """Group the runs into variants, named by the typed keys in which they differ. An exact repeat of a run counts
    once.
    """
    texts: dict[str, dict[str, str]] = defaultdict(dict)
    for record in records:
        for key, text in record.typed.items():
            texts[key].setdefault(_value(record, key) or text, text)

    def word(record: Record, key: str) -> str:
        value = _value(record, key)
        return "" if value is None else f"{key}={texts.get(key, {}).get(value, value)}"

    swept = [
        key for key in texts if key not in REPLICATE_KEYS and len({_value(each, key) for each in records} - {None}) > 1
    ]
    groups = _split({"": records}, lambda record, _: " ".join(filter(None, (word(record, key) for key in swept))))

    # What was not typed may differ too: a config or a class may have been edited, or the data's file.
    def other_settings(record: Record, group: list[Record]) -> str:
        if not record.settings:
            return str(record.folder)
        keys = [key for key in record.settings if len({_value(each, key) for each in group} - {None}) > 1]
        return " ".join(word(record, key) for key in keys if key not in REPLICATE_KEYS)

    groups = _split(groups, other_settings)
    groups = _split(groups, _where_it_differs("code", lambda record: record.job.code, lambda record: 0))
    groups = _split(groups, _where_it_differs("rows", lambda record: record.data, lambda record: record.replicate[1]))
    for label in "versions", "machine":
        groups = _split(groups, _where_it_differs(label, partial(_short, label), lambda record: record.replicate))
    return {name or "all": _once_each(group) for name, group in groups.items()}


Namer = Callable[[Record, list[Record]], str]


def _split(groups: dict[str, list[Record]], namer: Namer) -> dict[str, list[Record]]:
    parts = defaultdict(list)
    for name, group in groups.items():
        for record in group:
            parts[f"{name} {namer(record, group)}".strip()].append(record)
    return parts


def _where_it_differs(label: str, value: Callable[[Record], str | None], key: Callable[[Record], Hashable]) -> Namer:
    """Names a record by its value, if two in its group with the same key have different ones."""

    def namer(record: Record, group: list[Record]) -> str:
        pairs = {(key(each), value(each)) for each in group if value(each)}
        return f"{label}={value(record)}" if value(record) and len(pairs) > len(dict(pairs)) else ""

    return namer


def _short(label: str, record: Record) -> str | None:
    text = getattr(record, label)
    return text and short_name(text)


def short_name(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:4]


def _once_each(group: list[Record]) -> list[Record]:
    found: dict[tuple[Hashable, ...], Record] = {}
    for record in group:
        if record.replicate not in found or found[record.replicate].error is not None:
            found[record.replicate] = record
    return list(found.values())


def _value(record: Record, key: str) -> str | None:
    """A key's value as text, or None if the run has no such key. A node's value is everything under it."""
    if key in record.settings:
        value = record.settings[key]
        return "null" if value is None else str(value)
    inner = {name: value for name, value in record.settings.items() if name.startswith(f"{key}.")}
    return str(inner) if inner else None


def _flat(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in node.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
