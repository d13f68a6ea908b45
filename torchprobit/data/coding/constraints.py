"""Offsets, and parameters held at given values."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from torchprobit.errors import ProbitError, unknown
from torchprobit.model.problem import coefficient_name
from torchprobit.model.structures import MOST_DENSE


class Constraints:
    """The user's fixed values, which each part of the model claims by name. Spaces in a name do not matter."""

    def __init__(self, fixed: Mapping[str, float] | None) -> None:
        try:
            self.fixed = dict(fixed or {})
        except (TypeError, ValueError):
            message = f"fixed takes a dictionary of names and values, as {{'y1: age': 0.5}}, not {fixed!r}."
            raise ProbitError(message) from None
        for name, value in self.fixed.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ProbitError(f"{name} must be fixed at a finite number, not {value!r}.")
        self.unclaimed = {name.replace(" ", ""): name for name in self.fixed}
        self.known: list[str] = []

    def split(self, matrix: pd.DataFrame, outcome: str | None) -> tuple[pd.DataFrame, np.ndarray]:
        """The columns whose coefficients are free, and the offset `[N]` that the others add up to."""
        held = {}
        for term in matrix.columns:
            value = 1.0 if term.startswith("offset(") else self._claim(coefficient_name(outcome, term))
            if value is not None:
                held[term] = value
        if not held:
            return matrix, np.broadcast_to(0.0, len(matrix))
        return matrix.drop(columns=list(held)), matrix[list(held)].to_numpy() @ np.array(list(held.values()))

    def refuse(self, names: Iterable[str], what: str) -> None:
        """Refuse to fix any of these parameters."""
        for name in names:
            if name.replace(" ", "") in self.unclaimed:
                raise ProbitError(f"Cannot fix {name}: fixed {what} are not supported.")

    def deviation(self, outcome: str) -> float | None:
        if (value := self._claim(f"sd[{outcome}]")) is not None and not value > 0:
            raise ProbitError(f"sd[{outcome}] must be fixed above zero, not at {value}.")
        return value

    def of_factors(self, names: Iterable[str]) -> dict[str, float]:
        """The fixed values among these loadings and correlations. A pair of factors may be named in either order."""
        found = {}
        for name in names if self.unclaimed else ():
            spellings = [name, re.sub(r"^cor\[(.*), (.*)\]$", r"cor[\2, \1]", name)]
            if values := [value for spelling in spellings if (value := self._claim(spelling)) is not None]:
                if not -1 < values[0] < 1:
                    raise ProbitError(f"{name} must be fixed between -1 and 1, not at {values[0]}.")
                found[name] = values[0]
        return found

    def correlations(self, outcomes: list[str], has_units: bool = False) -> dict[tuple[int, int], float]:
        """The fixed correlations, by row and column. Call it last: a name that is still unclaimed is an error.

        If some outcome `has_units`, sigma is no correlation matrix, and they are called `cor`.
        """
        found, prefix = {}, "cor" if has_units else "sigma"
        for i, first in enumerate(outcomes[:MOST_DENSE] if self.unclaimed else ()):
            for j, second in enumerate(outcomes[:MOST_DENSE]):
                if i != j and (value := self._claim(name := f"{prefix}[{first}, {second}]")) is not None:
                    if not -1 < value < 1:
                        raise ProbitError(f"{name} must be fixed between -1 and 1, not at {value}.")
                    found[i, j] = value
        for name in self.unclaimed.values():
            has_pattern = any(known.startswith("loading[") for known in self.known)
            if name.strip() == "rho" or (name.strip().startswith("loading[") and not has_pattern):
                raise ProbitError(
                    f"{name} cannot be fixed: only coefficients, an unstructured sigma's entries, and the parameters "
                    "of named factors can."
                )
            if has_units and name.strip().startswith("sigma["):
                raise ProbitError(f"With a measured outcome, fix a correlation cor[a, b] or an sd[a], not {name}.")
            if re.search(r"\| *\w+=.*\]", name):
                raise ProbitError(f"{name} cannot be fixed in one level alone. Leave the level out to fix it in all.")
            raise unknown("parameter", name, dict.fromkeys(self.known))
        return found

    def notes(self) -> list[str]:
        return [f"{name.strip()} is fixed at {value:g}." for name, value in self.fixed.items()]

    def _claim(self, name: str) -> float | None:
        self.known.append(name)
        given = self.unclaimed.pop(name.replace(" ", ""), None)
        return None if given is None else float(self.fixed[given])
