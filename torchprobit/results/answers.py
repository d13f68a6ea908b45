"""The questions that a Result answers about rows."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch

from torchprobit.data.categories import Categories
from torchprobit.data.names import listed
from torchprobit.data.reading.request import Reading
from torchprobit.data.sources import Table, table_of
from torchprobit.errors import (
    CollinearWarning,
    DroppedRowsWarning,
    ProbitError,
    UnidentifiedWarning,
    require_between,
    require_count,
    require_flag,
)
from torchprobit.memory import require_memory
from torchprobit.model import Parameters
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.seeds import seeded
from torchprobit.prediction import draws, marginals
from torchprobit.prediction.boxes import row_variances
from torchprobit.prediction.changes import Change, Variables, changes, set_at, settings_of
from torchprobit.prediction.effects import average_effect
from torchprobit.prediction.events import COUNT, Description, Event, expected_count, parse_event
from torchprobit.prediction.probabilities import defined, log_prob_of, observed_probabilities, probabilities
from torchprobit.prediction.rows import UNSUPPORTED, Rows
from torchprobit.results.estimates import Estimates
from torchprobit.results.fitted import Fitted
from torchprobit.results.sigma import FittedSigma
from torchprobit.results.statistics import probability_interval, wald_columns
from torchprobit.results.uncertainty import Uncertainty
from torchprobit.truncated.probability import N_PARTICLES, power_of_two

Data = pd.DataFrame | str | Path | None
MOST_PATTERNS_LISTED = 4096
#: An average effect spreads about this many particles over its rows, within the limits for one row.
EFFECT_PARTICLES, EFFECT_LIMITS = 2**17, (64, 2**15)


class Answers(Estimates):
    """Arguments that the methods share.

    Args:
        data: a table or file like the fitted one; by default the fitted rows. A long table gives a row for each id.
        event, given: `any`, `all`, `at least 2`, or a pattern such as `{"y1": 1, "y2": 0}` or `"y1=1, y2=0"`.
        n_particles, seed: as for `box_log_prob`.
        interval, alpha: give each probability as `estimate`, with its `se` by the delta method, and the `lower` and
            `upper` ends of an interval that is made on the probit scale.
        return_error: also return the Monte Carlo standard errors, in the same shape.
        **reading: the options of `read_table`, such as `sheet`. The fit's own `missing` and `text` apply too.
    """

    def predict(
        self,
        data: Data = None,
        *,
        given: Description | None = None,
        interval: bool = False,
        alpha: float = 0.05,
        n_particles: int = N_PARTICLES,
        seed: int = 0,
        return_error: bool = False,
        **reading: Unpack[Reading],
    ) -> Any:
        """A DataFrame of marginal probabilities: of each binary outcome being 1, and of each category of the others.

        With `given="observed"`, each is conditional on the row's other responses. With `interval` the columns gain a
        first level, so that `["se"]` is a table of the same shape.
        """
        _require_flags(interval, return_error, given)
        size, generator, events = power_of_two(n_particles), seeded(seed), self._marginals()
        if isinstance(given, str) and given == "observed":
            rows = self._rows(_table(data, reading), observed=True).with_absent_responses()
            values, errors = marginals.given_the_others(rows, self._parameters(), size, generator)
        elif given is None and marginals.are_univariate(self._model().coded.coding):
            values = marginals.alone(rows := self._rows(_table(data, reading)), self._parameters())
            errors = values * 0
        else:
            rows = self._rows(_table(data, reading))
            values, errors = self._probabilities(rows, events, given, size, generator)
        frame = self._with_empty_categories(rows.frame(values, [*events], stacklevel=3))
        if interval:
            parts = self._uncertainty_of(values, rows, events, given, alpha, generator)
            frames = {
                name: self._with_empty_categories(rows.frame(own, [*events], warn=False)) for name, own in parts.items()
            }
            frame = pd.concat({"estimate": frame, **frames}, axis=1)
        return (
            (frame, self._with_empty_categories(rows.frame(errors, [*events], warn=False))) if return_error else frame
        )

    def probability(
        self,
        event: Description,
        data: Data = None,
        *,
        given: Description | None = None,
        interval: bool = False,
        alpha: float = 0.05,
        n_particles: int = N_PARTICLES,
        seed: int = 0,
        return_error: bool = False,
        **reading: Unpack[Reading],
    ) -> Any:
        """A Series with the probability of an event. `observed` is each row's own pattern, or that of its group.

        With `interval` it is a DataFrame.
        """
        _require_flags(interval, return_error, event)
        size, generator = power_of_two(n_particles), seeded(seed)
        if isinstance(event, str) and event == "observed" and given is None:
            rows = self._rows(_table(data, reading), observed=True)
            values, errors = observed_probabilities(rows, self._parameters(), size, generator)
        else:
            events, rows = {"probability": self._parsed(event)}, self._rows(_table(data, reading))
            values, errors = self._probabilities(rows, events, given, size, generator)
        found: Any = rows.frame(values, ["probability"], stacklevel=3)["probability"]
        if interval:
            parts = {"estimate": values} | self._uncertainty_of(values, rows, events, given, alpha, generator)
            found = rows.frame(np.hstack([*parts.values()]), [*parts], warn=False)
        return (found, rows.frame(errors, ["error"], warn=False)["error"]) if return_error else found

    def _uncertainty_of(
        self,
        values: np.ndarray,
        rows: Rows,
        events: Mapping[str, Event],
        given: Description | None,
        alpha: float,
        generator: torch.Generator,
    ) -> dict[str, np.ndarray]:
        """`se`, `lower` and `upper` of the events' probabilities `[N, events]`."""
        require_between("alpha", alpha, 0, 1)
        sigma, spread, condition = self._fitted_sigma(), self._spread_of_answers(), self._parsed(given)

        def variances_of(gradients: np.ndarray) -> np.ndarray:
            return spread.variances_of(sigma.by_params(gradients))

        point = sigma.space, sigma.coordinates(self.params)
        variances = [row_variances(rows, each, condition, *point, variances_of, generator) for each in events.values()]
        se = np.where(np.isnan(values), np.nan, np.sqrt(np.column_stack(variances)))
        if lost := int((np.isnan(se) & ~np.isnan(values)).any(1).sum()):
            cause = "they depend on parameters that have no standard error; see the fit's warnings"
            warnings.warn(
                UnidentifiedWarning(f"{lost} of {len(rows.index)} rows have no interval: {cause}."), stacklevel=3
            )
        return {"se": se, **probability_interval(values, se, alpha)}

    def _with_empty_categories(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A category that the fitted rows never had has a column of zeros."""
        for each in (each for each in self._scales() if each.scale):
            names, seen = ([f"{each.name}={text}" for text in texts] for texts in (each.scale, each.labels))
            first, zeros = frame.columns.get_indexer(pd.Index(seen))[0], frame[seen[0]] * 0
            for place, name in enumerate(names, start=first):
                if name not in seen:
                    frame.insert(place, name, zeros)
        return frame

    def pattern_probabilities(
        self,
        data: Data = None,
        *,
        given: Description | None = None,
        n_particles: int = N_PARTICLES,
        seed: int = 0,
        return_error: bool = False,
        **reading: Unpack[Reading],
    ) -> Any:
        """A DataFrame with a column for each whole pattern, named as an event."""
        require_flag("return_error", return_error)
        events, rows = self._patterns(), self._rows(_table(data, reading))
        values, errors = self._probabilities(rows, events, given, power_of_two(n_particles), seeded(seed))
        frame = rows.frame(values, [*events], stacklevel=3)
        return (frame, rows.frame(errors, [*events], warn=False)) if return_error else frame

    def pattern_counts(
        self, data: Data = None, *, n_particles: int = 256, seed: int = 0, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """The `observed` and `expected` count of each pattern, over the rows with every response."""
        rows, patterns = self._rows(_table(data, reading)), self._patterns()
        codes = rows.observed_codes()
        if not (whole := ~np.isnan(codes).any(1) & rows.present.all(1)).any():
            raise ProbitError("No row has every response, so there are no patterns to count.")
        expected, _ = probabilities(
            rows, self._parameters(), patterns, Event(), power_of_two(n_particles), seeded(seed)
        )
        weights = rows.weights()[whole]
        cells = np.ravel_multi_index(tuple(codes[whole].T.astype(int)), [*map(len, self._scales())])
        counts = {"observed": np.bincount(cells, weights, len(patterns)), "expected": weights @ expected[whole]}
        return pd.DataFrame(counts, pd.Index(list(patterns), name="pattern"))

    def simulate(
        self, data: Data = None, *, n_draws: int | None = None, seed: int = 0, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """New responses, in the table's own values. With `n_draws`, the index gains a first level, `draw`."""
        rows, scales = self._rows(_table(data, reading)), self._scales()
        codes = draws.simulate(rows, self._parameters(), _checked_draws(n_draws, rows), seeded(seed))
        frame = _stacked(rows, codes, [scale.name for scale in scales], n_draws)
        return pd.DataFrame({scale.name: frame[scale.name].map(dict(enumerate(scale.values))) for scale in scales})

    def latent_means(
        self, data: Data = None, *, n_particles: int = N_PARTICLES, seed: int = 0, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """The mean of each latent value given the row's responses."""
        rows = self._rows(_table(data, reading), observed=True)
        means = draws.latent_means(rows, self._parameters(), power_of_two(n_particles), seeded(seed))
        return rows.frame(means, rows.coding.outcomes)

    def factor_scores(
        self,
        data: Data = None,
        *,
        n_particles: int = 256,
        seed: int = 0,
        return_sd: bool = False,
        **reading: Unpack[Reading],
    ) -> Any:
        """The mean of each factor given the row's responses, in the rotation of `loadings`.

        With `return_sd`, also a table of the factors' standard deviations given those responses.
        """
        require_flag("return_sd", return_sd)
        names, rows = self.loadings.columns, self._rows(_table(data, reading), observed=True).with_absent_responses()
        means, deviations = draws.factor_scores(rows, self._parameters(), power_of_two(n_particles), seeded(seed))
        frame = rows.frame(means, names, stacklevel=3)
        return (frame, rows.frame(deviations, names, warn=False)) if return_sd else frame

    def latent_draws(
        self, data: Data = None, *, n_draws: int | None = None, seed: int = 0, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """Exact independent draws of the latent values given the row's responses, laid out as by `simulate`."""
        rows = self._rows(_table(data, reading), observed=True)
        values = draws.latent_draws(rows, self._parameters(), _checked_draws(n_draws, rows), seeded(seed))
        return _stacked(rows, values, rows.coding.outcomes, n_draws)

    def marginal_effects(
        self,
        event: Description | None = None,
        data: Data = None,
        *,
        given: Description | None = None,
        variables: Variables | None = None,
        at: str | Mapping[str, Any] | None = None,
        by: str | None = None,
        alpha: float = 0.05,
        n_particles: int | None = None,
        seed: int = 0,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """Effects on a probability, averaged over the rows, with delta-method standard errors.

        Args:
            event: by default, each of `predict`'s. `count` is the expected number of outcomes that are 1.
            variables: the covariates, by default all; or by covariate two values to compare, as in `{"age": (30, 40)}`.
            at: values for some covariates, or `mean` for all numbers. The others stay as they are in each row. A list
                of values gives an effect at each.
            by: a column, whose groups of rows are each averaged over on their own.
        """
        wanted = partial(changes, variables=variables)
        table = self._averages(wanted, event, _table(data, reading), given, at, by, n_particles, seed)
        return table.assign(**wald_columns(table["estimate"].to_numpy(float), table["se"].to_numpy(float), alpha))

    def margins(
        self,
        event: Description | None = None,
        data: Data = None,
        *,
        given: Description | None = None,
        at: str | Mapping[str, Any] | None = None,
        by: str | None = None,
        alpha: float = 0.05,
        n_particles: int | None = None,
        seed: int = 0,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """The probability itself, averaged as for `marginal_effects`. Its interval is made on the probit scale."""
        table = self._averages(
            lambda rows: [Change("", "", None, rows)], event, _table(data, reading), given, at, by, n_particles, seed
        )
        most = len(self._scales()) if _is_count(event) else 1
        ends = probability_interval(table["estimate"].to_numpy(float) / most, table["se"].to_numpy(float) / most, alpha)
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
        n_particles: int | None,
        seed: int,
    ) -> pd.DataFrame:
        """With a column for `by`, and for each covariate that `at` gives several values."""
        if not isinstance(by, str | None):
            raise ProbitError(f"by must be the name of one column, not {by!r}.")
        rows, generator, sigma = self._rows(data, more=[by] if by else []), seeded(seed), self._fitted_sigma()
        events = self._marginals() if event is None else self._event(event)
        condition, coordinates = self._parsed(given), sigma.coordinates(self.params)
        if event is None:  # What the condition settles, nothing affects.
            events = {
                name: each for name, each in events.items() if (each & condition).terms not in ([], condition.terms)
            }
        lacking = len(rows.index) - int(defined(rows, *events.values(), condition).sum())
        if lacking and (event is not None or rows.coding.has_unfitted_levels):
            message = f"The average leaves out {lacking} of {len(rows.index)} rows, which lack a covariate or occasion."
            warnings.warn(DroppedRowsWarning(message), stacklevel=3)
        groups = rows.groups(by) if by else {None: np.ones(len(rows), dtype=bool)}
        (varied, settings), spread, found = settings_of(rows, at), self._spread_of_answers(), []
        for (group, among), setting in product(groups.items(), settings):
            own = int(np.clip(EFFECT_PARTICLES // among.sum(), *EFFECT_LIMITS))
            size, place = power_of_two(own if n_particles is None else n_particles), [group] * bool(by)
            place += [setting[name] for name in varied]
            for change, (name, each) in (
                (one, own) for one in wanted(set_at(rows, setting, among)) for own in events.items()
            ):
                effect, gradient = average_effect(
                    change, each, condition, sigma.space, coordinates, size, generator, among
                )
                se = np.sqrt(spread.variances_of(sigma.by_params(gradient.numpy())[None])).item()
                found.append((name, *place, change.variable, change.contrast, effect, se + 0 * effect))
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

    def _spread_of_answers(self) -> Uncertainty:
        """Every probability of a choice involves all of sigma, so at a boundary its errors are those along it."""
        spread, k = self._spread(), len(self.terms)
        if self.response != "multinomial":
            return spread
        return replace(spread, undetermined=spread.undetermined[:, spread.undetermined[:k].any(0)])

    def _probabilities(
        self,
        rows: Rows,
        events: Mapping[str, Event],
        given: Description | None,
        n_particles: int,
        generator: torch.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        require_memory(48 * len(rows) * len(events), f"{len(events):,} probabilities for each of {len(rows):,} rows")
        return probabilities(rows, self._parameters(), events, self._parsed(given), n_particles, generator)

    @default_modes()
    def _log_probabilities(self, data: pd.DataFrame) -> np.ndarray:
        """`[N]`, of each row's own responses, where the probability itself might underflow."""
        rows = self._rows(table_of(data), observed=True)
        target = rows.observations(rows.observed_codes()).target(self._parameters())
        return log_prob_of(target, N_PARTICLES, seeded(0))[0].numpy()

    def _patterns(self) -> dict[str, Event]:
        scales = self._scales()
        if (count := math.prod(map(len, scales))) > MOST_PATTERNS_LISTED:
            many = f"{count:,}" if count < 10**12 else "over a trillion"
            raise ProbitError(
                f"There are {many} patterns; the limit is {MOST_PATTERNS_LISTED:,}. Ask `probability` for some."
            )
        return {
            ", ".join(f"{scale.name}={scale.labels[code]}" for scale, code in zip(scales, codes, strict=True)): Event(
                [(1, dict(enumerate(codes)))]
            )
            for codes in product(*(range(len(scale)) for scale in scales))
        }

    def _event(self, description: Description) -> dict[str, Event]:
        self._require_occasions(description)
        event = expected_count(self._scales()) if _is_count(description) else self._parsed(description)
        if isinstance(description, str):
            return {description: event}
        return {", ".join(f"{name}={value}" for name, value in description.items()): event}

    def _parsed(self, description: Description | None) -> Event:
        self._require_occasions(description)
        return parse_event(description, self._scales())

    def _require_occasions(self, description: Description | None) -> None:
        spec = self._model().specification
        is_count = _is_count(description) or (isinstance(description, str) and COUNT.fullmatch(description.strip()))
        if spec.id and not spec.occasion and is_count:
            raise ProbitError(
                f"`{description}` is about a group's members together, which needs a fit with an occasion."
            )

    def _marginals(self) -> dict[str, Event]:
        return {name: Event([(1, {i: code})]) for name, (i, code) in self._model().coded.coding.marginals().items()}

    def _model(self) -> Fitted:
        if self._fitted is None:
            raise ProbitError(
                "This result came from a result.json alone, which has no formula or table to predict with."
            )
        return self._fitted

    def _fitted_sigma(self) -> FittedSigma:
        self._model()
        assert self._sigma is not None
        return self._sigma

    def _rows(self, data: Table | None, observed: bool = False, more: Sequence[str] = ()) -> Rows:
        return Rows(self._model().coded, data, observed, more)

    def _scales(self) -> list[Categories]:
        return self._model().coded.coding.responses

    def _parameters(self) -> Parameters:
        return (sigma := self._fitted_sigma()).space.unpack(sigma.coordinates(self.params))


def _is_count(event: Description | None) -> bool:
    return isinstance(event, str) and event.strip() == "count"


def _require_flags(interval: bool, return_error: bool, description: Description | None) -> None:
    require_flag("interval", interval)
    require_flag("return_error", return_error)
    if interval and isinstance(description, str) and description == "observed":
        raise ProbitError("`observed` has no interval. Spell the pattern out, as `y1=1, y2=0`.")


def _table(data: Data, reading: Reading) -> Table | None:
    if data is None and reading:
        table_of(None, **reading)  # It refuses a keyword that is no option.
        raise ProbitError(f"{next(iter(reading))} is for reading another table, and no data was given.")
    return None if data is None else table_of(data, **reading)


def _checked_draws(n_draws: int | None, rows: Rows) -> int:
    count = 1 if n_draws is None else n_draws
    require_count("n_draws", count)
    require_memory(
        48 * count * len(rows) * len(rows.coding.outcomes), f"{count:,} draws for each of {len(rows):,} rows"
    )
    return int(count)


def _stacked(rows: Rows, values: np.ndarray, columns: list[str], n_draws: int | None) -> pd.DataFrame:
    """From `[draws, N, k]`."""
    frames = [rows.frame(draw, columns, warn=index == 0) for index, draw in enumerate(values)]
    return frames[0] if n_draws is None else pd.concat(frames, keys=range(n_draws), names=["draw"])
