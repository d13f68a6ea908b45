"""From the config's nodes and text to objects."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from torchprobit.data.reading.request import Levels
from torchprobit.errors import ProbitError
from torchprobit.model import Parameters

READ_TABLE = "torchprobit.data.read_table"


def build(config: Mapping[Any, Any], group: str) -> Any:
    """The object that a group of the config describes."""
    if not isinstance(node := config[group], DictConfig):
        raise ProbitError(f"{node!r} is not one of the choices; --help lists them.")
    try:
        factory = instantiate(node, _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise ProbitError(f"Cannot build {node._target_}: {error.__cause__ or error}") from error
    try:
        return factory()
    except ProbitError as error:  # A class knows its setting by the argument's name, and the command by its key.
        if str(error).partition(" ")[0] in node:
            raise ProbitError(f"{group}.{error}") from None
        raise
    except TypeError as error:
        raise ProbitError(f"Cannot build {node._target_}: {error}") from error


def table_of(node: DictConfig) -> Any:
    """The table that the `data` node describes. A file is left unread until it is known what its columns are for."""
    if node.get("_target_") != READ_TABLE:
        return build({"data": node}, "data")
    file = build({"data": DictConfig({**node, "_target_": "torchprobit.data.reading.TableFile"})}, "data")
    return replace(file, missing=read_missing(file.missing))


def read_missing(given: Any) -> Any:
    """The codes for missing values, which may be given as text: `-99, -98`, or `age: -99; income: 0, -1`."""
    if not isinstance(given, str):
        return given
    parts = [
        [side.strip() for side in re.split(r":(?: |$)", part, maxsplit=1)] for part in given.split(";") if part.strip()
    ]
    codes = [[code.strip() for code in part[-1].split(",") if code.strip()] for part in parts]
    if parts and all(len(part) == 2 for part in parts):
        return {part[0]: of_part for part, of_part in zip(parts, codes, strict=True)}
    return [code for of_part in codes for code in of_part]


def read_fixed(text: Any) -> dict[str, float]:
    """From `name=value; name=value`, since Hydra's own dictionaries do not allow the names."""
    try:
        return {
            name: float(value)
            for name, value in (part.rsplit("=", 1) for part in (text or "").split(";") if part.strip())
        }
    except (ValueError, AttributeError):
        raise ProbitError(f"fixed must have the form `name=value; name=value`, not {text!r}.") from None


def read_levels(text: Any) -> Levels | None:
    """From `low < mid < high`, or `y1: a < b < c; y2: ...`. Commas also separate."""
    if text is None:
        return None
    parts = [part.split(":", 1) for part in str(text).split(";") if part.strip()]
    lists = [_split_levels(part[-1]) for part in parts]
    if all(len(part) == 2 for part in parts):
        return {part[0].strip(): levels for part, levels in zip(parts, lists, strict=True)}
    if len(parts) > 1:
        raise ProbitError(f"levels must have the form `a < b < c` or `y1: a < b < c; y2: d < e < f`, not {text!r}.")
    return lists[0]


def _split_levels(text: str) -> list[str]:
    """Split at ` < `, or failing that at `<` or at commas. So a label may contain `<`, as `<5` does."""
    separator = next((mark for mark in (" < ", "<") if mark in text), ",")
    return [level.strip() for level in text.split(separator)]


def read_start(start: Any) -> str | Parameters:
    if not isinstance(start, DictConfig):
        return str(start)
    if set(start) - {"thresholds"} != {"beta", "sigma"}:
        raise ProbitError("start must be pairwise, independent, or {beta: [...], sigma: [[...]]}.")
    values: Any = OmegaConf.to_container(start)
    return Parameters(**values)
