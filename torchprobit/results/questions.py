"""What all of a Result's answers start from: the rows, the events and the parameters."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from torchprobit.data.categories import Categories
from torchprobit.data.coding import GroupedCoding
from torchprobit.data.names import listed
from torchprobit.data.reading.request import Reading
from torchprobit.data.sources import Table, table_of
from torchprobit.errors import (
    ProbitError,
    UnidentifiedWarning,
    choose,
)
from torchprobit.model import Parameters
from torchprobit.model.effect_space import EffectSpace
from torchprobit.numerics.seeds import seeded
from torchprobit.prediction.events import COUNT, Description, Event, Mean, parse_event
from torchprobit.prediction.random_effects import predicted_effects
from torchprobit.prediction.rows import Rows
from torchprobit.results.estimates import Estimates
from torchprobit.results.fitted import Fitted
from torchprobit.results.sigma import FittedSigma
from torchprobit.results.uncertainty import Uncertainty
from torchprobit.truncated.probability import N_PARTICLES, power_of_two

Data = pd.DataFrame | str | Path | None


class Questions(Estimates):
    """The base of a Result's methods that answer questions about rows. They share these arguments.

    Args:
        data: a table or file like the fitted one; by default the fitted rows. A long table gives a row for each id.
        event, given: `any`, `all`, `at least 2`, or a pattern such as `{"y1": 1, "y2": 0}` or `"y1=1, y2=0"`. A
            measured outcome is compared with a number, as in `"wage > 20"`.
        effects: `average` over any random effects; or `predicted`, which gives each level of the fitted table its mean
            in `random_effects`, and averages for any other. Those answers have no standard errors.
        n_particles, seed: as for `box_log_prob`.
        interval, alpha: give each probability as `estimate`, with its `se` by the delta method, and the `lower` and
            `upper` ends of an interval that is made on the probit scale. That of an expected value is symmetric.
        return_error: also return the Monte Carlo standard errors, in the same shape.
        **reading: the options of `read_table`, such as `sheet`. The fit's own `missing` and `text` apply too.
    """

    def random_effects(self, *, n_particles: int = N_PARTICLES, seed: int = 0) -> pd.DataFrame:
        """The `mean` and `sd` of each `effect` of each `level` of each `group`, given the fitted responses.

        They are computed at the estimates. A level with no response has no row, unless the term is one of relatives.
        """
        space = self._space_of_effects()
        rows = self._rows(None, observed=True)
        return predicted_effects(rows, space, self._parameters(), power_of_two(n_particles), seeded(seed))

    @cached_property
    def _predicted_effects(self) -> pd.DataFrame:
        return self.random_effects()

    def _space_of_effects(self) -> EffectSpace:
        if self._sigma is None or not isinstance(space := self._sigma.space, EffectSpace):
            raise ProbitError("This fit has no random effects. They are written as in y ~ x + (1 | group).")
        return space

    def _with_effects(self, rows: Rows, effects: str, *, needs_average: bool = False) -> Rows:
        if not choose("effects", effects, {"average": False, "predicted": True}):
            return rows
        if needs_average:
            raise ProbitError(
                'effects="predicted" already rests on the responses, and goes with no interval or `observed`.'
            )
        return rows.with_effects(self._predicted_effects)

    def _parsed(self, description: Description | None) -> Event:
        self._require_occasions(description)
        return parse_event(description, self._scales())

    def _condition(self, description: Description | None) -> Event:
        return self._parsed(description).as_given()

    def _warn_of_open_correlations(self, *events: Event) -> None:
        """Warn if an answer about these events, or by default about all responses, depends on a correlation that is not
        identified.
        """
        if not any(isinstance(warning, UnidentifiedWarning) for warning in self.warnings):
            return
        count, sigma = len(self._scales()), self._fitted_sigma()
        together = [set(event.responses(count)) for event in events] or [set(range(count))]
        pairs = {} if "entry_values" in sigma.record else sigma.space.entry_of_coordinate()
        names = [
            self.params.index[place]
            for place, pair in pairs.items()
            if np.isnan(self._errors[place]) and any(responses >= set(pair) for responses in together)
        ]
        if names:
            cause = f"This answer rests on {listed(names, 7)}, which the data do not determine"
            warnings.warn(UnidentifiedWarning(f"{cause}. Give it a value with `fixed`."), stacklevel=3)

    def _require_occasions(self, description: Description | None) -> None:
        is_about_all = is_count(description) or (isinstance(description, str) and COUNT.fullmatch(description.strip()))
        if isinstance(self._model().coded.coding, GroupedCoding) and is_about_all:
            raise ProbitError(
                f"`{description}` is about a group's members together, which needs a fit with an occasion."
            )

    def _marginals(self, latent: bool = False) -> dict[str, Event]:
        """The columns of `predict`: each category's probability, and each measured response's mean."""
        coding = self._model().coded.coding
        found = [(i, name, Event([(1, {i: code})])) for name, (i, code) in coding.marginals().items()]
        found += [
            (i, each.name, Event(mean=Mean(i, latent)))
            for i, each in enumerate(coding.responses)
            if coding.is_measured[i]
        ]
        return {name: event for _, name, event in sorted(found, key=lambda each: each[0])}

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

    def _discrete(self) -> dict[int, Categories]:
        """The discrete responses, by their positions among all responses."""
        return {i: each for i, each in enumerate(self._scales()) if len(each)}

    def _parameters(self) -> Parameters:
        sigma = self._fitted_sigma()
        return sigma.space.unpack(sigma.coordinates(self._for_answers[0]))

    def _spread_of_answers(self) -> Uncertainty:
        """The uncertainty behind the answers' standard errors.

        With a choice or random effects, every probability involves all of sigma. So at a boundary the errors are those
        along it, where they would otherwise all be NaN.
        """
        spread = self._for_answers[1] or self._spread()
        k = len(self.terms)
        if self.response != "multinomial" and not (self._sigma and self._sigma.has_effects):
            return spread
        return replace(spread, undetermined=spread.undetermined[:, spread.undetermined[:k].any(0)])


def is_count(event: Description | None) -> bool:
    return isinstance(event, str) and event.strip() == "count"


def table_to_read(data: Data, reading: Reading) -> Table | None:
    if data is None and reading:
        table_of(None, **reading)  # It refuses a keyword that is no option.
        raise ProbitError(f"{next(iter(reading))} is for reading another table, and no data was given.")
    return None if data is None else table_of(data, **reading)
