"""Margins and marginal effects: probabilities or expected values, and their changes, averaged over rows."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import product
from typing import Any, Unpack

import numpy as np
import pandas as pd

from torchprobit.data.names import listed
from torchprobit.data.reading.request import Reading
from torchprobit.data.sources import Table
from torchprobit.errors import (
    CollinearWarning,
    DroppedRowsWarning,
    ProbitError,
)
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.seeds import seeded
from torchprobit.prediction.changes import Change, Variables, changes, set_at, settings_of
from torchprobit.prediction.effects import average_effect
from torchprobit.prediction.events import Description, Event, expected_count, expected_value, parse_event
from torchprobit.prediction.rows import UNSUPPORTED, Rows
from torchprobit.prediction.support import defined
from torchprobit.results.dependence import Dependence
from torchprobit.results.questions import Data, is_count, table_to_read
from torchprobit.results.statistics import interval_of, wald_columns
from torchprobit.truncated.probability import power_of_two

#: The Monte Carlo error of an average depends on the total number of particles, so this total is divided among the
#: rows.
EFFECT_PARTICLES = 2**17
#: The fewest and most particles for one row.
EFFECT_LIMITS = (64, 2**15)


class Averages(Dependence):
    """The part of a Result that averages over rows."""

    def marginal_effects(
        self,
        event: Description | None = None,
        data: Data = None,
        *,
        given: Description | None = None,
        variables: Variables | None = None,
        at: str | Mapping[str, Any] | None = None,
        by: str | None = None,
        effects: str = "average",
        alpha: float = 0.05,
        n_particles: int | None = None,
        seed: int = 0,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Effects on a probability or an expected value, averaged over the rows, with delta-method standard errors.

        Args:
            event: by default, each of `predict`'s. `count` is the expected number of outcomes that are 1. A measured
                outcome's name is its expected value, and `latent(wage)` is that without its limits.
            variables: the covariates, by default all; or by covariate two values to compare, as in `{"age": (30, 40)}`.
            at: values for some covariates, or `mean` for all numbers. The others stay as they are in each row. A list
                of values gives an effect at each.
            by: a column, whose groups of rows are each averaged over separately.
        """
        wanted = partial(changes, variables=variables)
        table = self._averages(wanted, event, table_to_read(data, reading), given, at, by, effects, n_particles, seed)
        if effects != "average":
            return table.drop(columns="se")
        return table.assign(**wald_columns(table["estimate"].to_numpy(float), table["se"].to_numpy(float), alpha))

    def margins(
        self,
        event: Description | None = None,
        data: Data = None,
        *,
        given: Description | None = None,
        at: str | Mapping[str, Any] | None = None,
        by: str | None = None,
        effects: str = "average",
        alpha: float = 0.05,
        n_particles: int | None = None,
        seed: int = 0,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """The probability or expected value itself, averaged as for `marginal_effects`, with its interval."""
        table = self._averages(
            lambda rows: [Change("", "", None, rows)],
            event,
            table_to_read(data, reading),
            given,
            at,
            by,
            effects,
            n_particles,
            seed,
        )
        if effects != "average":
            return table.drop(columns=["variable", "contrast", "se"])
        most = len(self._scales()) if is_count(event) else 1
        events = self._marginals() if event is None else self._event(event)
        are_means = np.array([events[name].mean is not None for name in table["event"]], dtype=bool)
        ends = interval_of(
            table["estimate"].to_numpy(float) / most, table["se"].to_numpy(float) / most, alpha, are_means
        )
        return table.drop(columns=["variable", "contrast"]).assign(
            lower=most * ends["lower"], upper=most * ends["upper"]
        )

    @default_modes()
    def _averages(
        self,
        wanted: Callable[[Rows], Iterable[Change]],
        event: Description | None,
        data: Table | None,
        given: Description | None,
        at: str | Mapping[str, Any] | None,
        by: str | None,
        effects: str,
        n_particles: int | None,
        seed: int,
    ) -> pd.DataFrame:
        """The table of averages, with a column for `by` and for each covariate to which `at` gives several values."""
        if not isinstance(by, str | None):
            raise ProbitError(f"by must be the name of one column, not {by!r}.")
        rows = self._rows(data, more=[by] if by else [])
        generator = seeded(seed)
        sigma = self._fitted_sigma()
        rows = self._with_effects(rows, effects)
        events = self._marginals() if event is None else self._event(event)
        condition = self._condition(given)
        coordinates = sigma.coordinates(self._for_answers[0])
        if event is None:  # Nothing affects a response that the condition fixes.
            events = {
                name: each
                for name, each in events.items()
                if each.mean or (each & condition).terms not in ([], condition.terms)
            }
        lacking = len(rows.index) - int(defined(rows, *events.values(), condition).sum())
        is_due = event is not None or rows.coding.has_unfitted_levels or (rows.coding.measures and rows.layout is None)
        if lacking and is_due:
            message = f"The average leaves out {lacking} of {len(rows.index)} rows, which lack a covariate or occasion."
            warnings.warn(DroppedRowsWarning(message), stacklevel=3)
        groups = rows.groups(by) if by else {None: np.ones(len(rows), dtype=bool)}
        varied, settings = settings_of(rows, at)
        spread = self._spread_of_answers()
        found = []
        for (group, among), setting in product(groups.items(), settings):
            default = int(np.clip(EFFECT_PARTICLES // among.sum(), *EFFECT_LIMITS))
            size = power_of_two(default if n_particles is None else n_particles)
            place = [group] * bool(by)
            place += [setting[name] for name in varied]
            for change, (name, each) in (
                (one, named) for one in wanted(set_at(rows, setting, among)) for named in events.items()
            ):
                effect, gradient = average_effect(
                    change, each, condition, sigma.space, coordinates, size, generator, among
                )
                se = np.sqrt(spread.variances_of(sigma.by_params(self.params, gradient.numpy())[None])).item()
                found.append(
                    (name, *place, change.variable, change.contrast, effect, math.nan if math.isnan(effect) else se)
                )
        labels = [f"by {by}"] * bool(by) + [f"at {name}" for name in varied]
        table = pd.DataFrame(found, columns=["event", *labels, "variable", "contrast", "estimate", "se"])
        if len(unknown := table.event[table.estimate.isna()]):
            names = listed([*unknown.unique()], 7)
            warnings.warn(
                CollinearWarning(f"Averages for {names} are NaN, {len(unknown)} in all: {UNSUPPORTED}."), stacklevel=3
            )
        return table.sort_values(
            "event", key=lambda names: names.map(list(events).index), kind="stable", ignore_index=True
        )

    def _event(self, description: Description) -> dict[str, Event]:
        self._require_occasions(description)
        event = (
            expected_count(self._scales())
            if is_count(description)
            else expected_value(description, self._scales())
            or parse_event(description, self._scales(), for_averages=True)
        )
        if isinstance(description, str):
            return {description: event}
        return {", ".join(f"{name}={value}" for name, value in description.items()): event}
