"""What a Result answers for each row."""

import math
import warnings
from collections.abc import Mapping
from itertools import islice, product
from typing import Any, Unpack

import numpy as np
import pandas as pd
import torch

from torchprobit.data.reading.request import Reading
from torchprobit.data.sources import table_of
from torchprobit.errors import (
    ProbitError,
    UnidentifiedWarning,
    require_between,
    require_count,
    require_flag,
)
from torchprobit.memory import require_memory
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.seeds import seeded
from torchprobit.prediction import draws, marginals
from torchprobit.prediction.boxes import row_variances
from torchprobit.prediction.events import Description, Event
from torchprobit.prediction.means import mean_given_the_others
from torchprobit.prediction.probabilities import log_prob_of, observed_probabilities, probabilities
from torchprobit.prediction.rows import Rows
from torchprobit.results.averages import Averages
from torchprobit.results.plausible import plausible_parameters
from torchprobit.results.questions import Data, table_to_read
from torchprobit.results.statistics import interval_of
from torchprobit.truncated.probability import N_PARTICLES, power_of_two

#: A guard: every pattern of twelve binary outcomes.
MOST_PATTERNS_LISTED = 4096


class Answers(Averages):
    """The part of a Result that predicts, simulates and imputes, row by row."""

    def predict(
        self,
        data: Data = None,
        *,
        given: Description | None = None,
        latent: bool = False,
        effects: str = "average",
        interval: bool = False,
        alpha: float = 0.05,
        n_particles: int = N_PARTICLES,
        seed: int = 0,
        return_error: bool = False,
        **reading: Unpack[Reading],
    ) -> Any:
        """A DataFrame of marginal probabilities: of each binary outcome being 1, and of each category of the others.

        A measured outcome has its expected value, within any limits unless it is the `latent` one that is wanted.

        With `given="observed"`, each is conditional on the row's other responses. With `interval` the columns gain a
        first level, so that `["se"]` is a table of the same shape.
        """
        _require_flags(interval, return_error, given)
        require_flag("latent", latent)
        size = power_of_two(n_particles)
        generator = seeded(seed)
        events = self._marginals(latent)
        means = {name: event for name, event in events.items() if event.mean}
        if is_observed := isinstance(given, str) and given == "observed":
            rows = self._rows(table_to_read(data, reading), observed=True).with_absent_responses()
        else:
            rows = self._rows(table_to_read(data, reading))
        rows = self._with_effects(rows, effects, needs_average=is_observed or interval)
        values, errors = np.zeros((2, len(rows), len(events)))
        are_means = np.array([name in means for name in events])
        parameters = self._parameters()
        if is_observed:
            self._warn_of_open_correlations()
            values[:, ~are_means], errors[:, ~are_means] = marginals.given_the_others(rows, parameters, size, generator)
            for place, event in enumerate(events.values()):
                if event.mean:
                    values[:, place], errors[:, place] = mean_given_the_others(
                        rows, event.mean, parameters, size, generator
                    )
        elif given is None and marginals.are_univariate(self._model().coded.coding):
            values[:, ~are_means] = marginals.alone(rows, parameters)
            if means:
                values[:, are_means], _ = self._probabilities(rows, means, given, size, generator)
            errors = values * 0
        else:
            values, errors = self._probabilities(rows, events, given, size, generator)
        frame = self._with_empty_categories(rows.frame(values, [*events], stacklevel=3))
        if interval:
            parts = self._uncertainty_of(values, rows, events, given, alpha, generator)
            frames = {
                name: self._with_empty_categories(rows.frame(part, [*events], warn=False))
                for name, part in parts.items()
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
        effects: str = "average",
        interval: bool = False,
        alpha: float = 0.05,
        n_particles: int = N_PARTICLES,
        seed: int = 0,
        return_error: bool = False,
        **reading: Unpack[Reading],
    ) -> Any:
        """A Series with the probability of an event. `observed` is each row's observed pattern, or that of its group.

        With `interval` it is a DataFrame.
        """
        _require_flags(interval, return_error, event)
        size, generator = power_of_two(n_particles), seeded(seed)
        if isinstance(event, str) and event == "observed" and given is None:
            rows = self._with_effects(
                self._rows(table_to_read(data, reading), observed=True), effects, needs_average=True
            )
            values, errors = observed_probabilities(rows, self._parameters(), size, generator)
        else:
            events = {"probability": self._parsed(event)}
            rows = self._rows(table_to_read(data, reading))
            rows = self._with_effects(rows, effects, needs_average=interval)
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
        sigma = self._fitted_sigma()
        spread = self._spread_of_answers()
        condition = self._condition(given)

        def variances_of(gradients: np.ndarray) -> np.ndarray:
            return spread.variances_of(sigma.by_params(self.params, gradients))

        point = sigma.space, sigma.coordinates(self._for_answers[0])
        variances = [row_variances(rows, each, condition, *point, variances_of, generator) for each in events.values()]
        se = np.where(np.isnan(values), np.nan, np.sqrt(np.column_stack(variances)))
        if lost := int((np.isnan(se) & ~np.isnan(values)).any(1).sum()):
            cause = "they depend on parameters that have no standard error; see the fit's warnings"
            warnings.warn(
                UnidentifiedWarning(f"{lost} of {len(rows.index)} rows have no interval: {cause}."), stacklevel=3
            )
        return {
            "se": se,
            **interval_of(values, se, alpha, np.array([each.mean is not None for each in events.values()])),
        }

    def _with_empty_categories(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A category that the fitted rows never had has a column of zeros."""
        for each in (each for each in self._scales() if each.scale):
            names, seen = ([f"{each.name}={text}" for text in texts] for texts in (each.scale, each.labels))
            first = frame.columns.get_indexer(pd.Index(seen))[0]
            zeros = frame[seen[0]] * 0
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
        """A DataFrame with a column for each pattern of the discrete responses, named as an event."""
        require_flag("return_error", return_error)
        events = self._patterns()
        rows = self._rows(table_to_read(data, reading))
        values, errors = self._probabilities(rows, events, given, power_of_two(n_particles), seeded(seed))
        frame = rows.frame(values, [*events], stacklevel=3)
        return (frame, rows.frame(errors, [*events], warn=False)) if return_error else frame

    def pattern_counts(
        self, data: Data = None, *, n_particles: int = 256, seed: int = 0, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """The `observed` and `expected` count of each pattern, over the rows with every response."""
        rows = self._rows(table_to_read(data, reading))
        patterns = self._patterns()
        codes = rows.observed_codes()[:, ~rows.coding.is_measured]
        if not (whole := ~np.isnan(codes).any(1) & rows.present[:, ~rows.coding.is_measured].all(1)).any():
            raise ProbitError("No row has every response, so there are no patterns to count.")
        expected, _ = probabilities(
            rows, self._parameters(), patterns, Event(), power_of_two(n_particles), seeded(seed)
        )
        weights = rows.weights()[whole]
        cells = np.ravel_multi_index(tuple(codes[whole].T.astype(int)), [*map(len, self._discrete().values())])
        counts = {"observed": np.bincount(cells, weights, len(patterns)), "expected": weights @ expected[whole]}
        return pd.DataFrame(counts, pd.Index(list(patterns), name="pattern"))

    def simulate(
        self,
        data: Data = None,
        *,
        n_draws: int | None = None,
        effects: str = "average",
        seed: int = 0,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """New responses, with the values that the table uses. With `n_draws`, the index gains a first level, `draw`.

        Every level has new random effects in each draw, unless they are to be the `predicted` ones.
        """
        rows = self._with_effects(self._rows(table_to_read(data, reading)), effects)
        codes = draws.simulate(rows, self._parameters(), _checked_draws(n_draws, rows), seeded(seed))
        return self._as_responses(rows, codes, n_draws)

    def impute(
        self, data: Data = None, *, n_draws: int | None = None, seed: int = 0, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """The responses, with each missing one drawn given the row's others. They are laid out as by `simulate`.

        Each draw first draws the parameters from their sampling distribution, so Rubin's rules apply to the draws.
        """
        if self.response == "multinomial":
            raise ProbitError("A choice has no other response to impute it from. Use `simulate`.")
        rows = self._rows(table_to_read(data, reading)).with_absent_responses()
        generator = seeded(seed)
        plausible = islice(plausible_parameters(self, rows, generator), _checked_draws(n_draws, rows))
        return self._as_responses(rows, np.stack([draws.impute(rows, each, generator) for each in plausible]), n_draws)

    def _as_responses(self, rows: Rows, codes: np.ndarray, n_draws: int | None) -> pd.DataFrame:
        self._warn_of_open_correlations()
        frame = _stacked(rows, codes, [scale.name for scale in self._scales()], n_draws)
        discrete = {
            scale.name: frame[scale.name].map(dict(enumerate(scale.values))) for scale in self._discrete().values()
        }
        return pd.DataFrame(dict(frame.items()) | discrete)

    def latent_means(
        self, data: Data = None, *, n_particles: int = N_PARTICLES, seed: int = 0, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """The mean of each latent value given the row's responses."""
        rows = self._rows(table_to_read(data, reading), observed=True)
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
        names = self.loadings.columns
        rows = self._rows(table_to_read(data, reading), observed=True).with_absent_responses()
        correlations = on_host(self.factor_correlations.to_numpy()).view(-1, len(names), len(names))
        means, deviations = draws.factor_scores(
            rows, self._parameters(), correlations, power_of_two(n_particles), seeded(seed)
        )
        frame = rows.frame(means, names, stacklevel=3)
        return (frame, rows.frame(deviations, names, warn=False)) if return_sd else frame

    def latent_draws(
        self, data: Data = None, *, n_draws: int | None = None, seed: int = 0, **reading: Unpack[Reading]
    ) -> pd.DataFrame:
        """Exact independent draws of the latent values given the row's responses, laid out as by `simulate`."""
        rows = self._rows(table_to_read(data, reading), observed=True)
        values = draws.latent_draws(rows, self._parameters(), _checked_draws(n_draws, rows), seeded(seed))
        return _stacked(rows, values, rows.coding.outcomes, n_draws)

    def _probabilities(
        self,
        rows: Rows,
        events: Mapping[str, Event],
        given: Description | None,
        n_particles: int,
        generator: torch.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        require_memory(48 * len(rows) * len(events), f"{len(events):,} probabilities for each of {len(rows):,} rows")
        condition = self._condition(given)
        self._warn_of_open_correlations(*(event & condition for event in events.values()))
        return probabilities(rows, self._parameters(), events, condition, n_particles, generator)

    @default_modes()
    def _log_probabilities(self, data: pd.DataFrame) -> np.ndarray:
        """The log probability `[N]` of each row's observed responses. The probability itself might underflow."""
        rows = self._rows(table_of(data), observed=True)
        target = rows.observations(rows.observed_codes()).target(self._parameters())
        return log_prob_of(target, N_PARTICLES, seeded(0))[0].numpy()

    def _patterns(self) -> dict[str, Event]:
        if not (discrete := self._discrete()):
            raise ProbitError("Patterns are of discrete outcomes, and this fit has none.")
        scales = discrete.values()
        if (count := math.prod(map(len, scales))) > MOST_PATTERNS_LISTED:
            many = f"{count:,}" if count < 10**12 else "over a trillion"
            raise ProbitError(
                f"There are {many} patterns; the limit is {MOST_PATTERNS_LISTED:,}. Ask `probability` for some."
            )
        return {
            ", ".join(f"{scale.name}={scale.labels[code]}" for scale, code in zip(scales, codes, strict=True)): Event(
                [(1, dict(zip(discrete, codes, strict=True)))]
            )
            for codes in product(*(range(len(scale)) for scale in scales))
        }


def _require_flags(interval: bool, return_error: bool, description: Description | None) -> None:
    require_flag("interval", interval)
    require_flag("return_error", return_error)
    if interval and isinstance(description, str) and description == "observed":
        raise ProbitError("`observed` has no interval. Spell the pattern out, as `y1=1, y2=0`.")


def _checked_draws(n_draws: int | None, rows: Rows) -> int:
    count = 1 if n_draws is None else n_draws
    require_count("n_draws", count)
    require_memory(
        48 * count * len(rows) * len(rows.coding.outcomes), f"{count:,} draws for each of {len(rows):,} rows"
    )
    return int(count)


def _stacked(rows: Rows, values: np.ndarray, columns: list[str], n_draws: int | None) -> pd.DataFrame:
    """Values `[draws, N, k]` as one DataFrame, with a first index level for the draw if `n_draws` is given."""
    frames = [rows.frame(draw, columns, warn=index == 0) for index, draw in enumerate(values)]
    return frames[0] if n_draws is None else pd.concat(frames, keys=range(n_draws), names=["draw"])
