"""What a Result says of its factors and of each level's covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.covariances.confirmatory import Confirmatory, ConfirmatorySpace
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.space import ParameterSpace, as_correlations
from torchprobit.model.structures import MOST_DENSE
from torchprobit.numerics.derivatives import slopes_of
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.options import option
from torchprobit.prediction.pairs import pair_correlations
from torchprobit.results.estimates import NoFactorsError
from torchprobit.results.questions import Questions
from torchprobit.results.statistics import wald_columns


class Level(NamedTuple):
    """One level of `covariance_by`, or the whole fit. `places` `[n]` are the positions of its theta among the
    parameters.
    """

    number: int
    space: ParameterSpace
    theta: Tensor
    places: np.ndarray

    @property
    def pattern(self) -> Confirmatory:
        if not isinstance(self.space, ConfirmatorySpace):
            raise NoFactorsError(f"This is for a fit with named factors, such as {option('factors', 'f: a + b + c')}.")
        return self.space.covariance


class Dependence(Questions):
    """The part of a Result that describes factors and covariances.

    With `covariance_by`, each table here has a first index level for that column.
    """

    @property
    def loadings(self) -> pd.DataFrame:
        """The standardised loadings `[p, Q]` of a factor model. Their standard errors are in `bse`."""
        if self._loadings is None and self._has_pattern:
            return self._by_level(
                lambda level: self._table(level.pattern.matrices(level.theta)[0], columns=[*level.pattern.factors])
            )
        values = self._factors().values
        return self._table(values, columns=[f"factor {q + 1}" for q in range(values.shape[1])])

    @property
    def factor_correlations(self) -> pd.DataFrame:
        """The factors' correlations `[Q, Q]`. The standard errors of those that are estimated are in `bse`."""
        names = [*self.loadings.columns]
        if self._loadings is None:
            return self._by_level(lambda level: self._table(level.pattern.matrices(level.theta)[1], names, names))
        return self._table(self._loadings.factor_correlations, names, names)

    @property
    def sigma_by_level(self) -> pd.DataFrame:
        """Each level's `sigma`, for a fit with `covariance_by`."""
        if not (self._sigma and self._sigma.has_levels):
            raise NoFactorsError(f"Only a fit with {option('data.covariance_by')} has a sigma for each level.")
        sigma = self._sigma

        def table(level: Level) -> pd.DataFrame:
            scales = sigma.scale_of_each(self.params, level.number)
            return self._table(level.space.at(level.theta).sigma) * np.outer(scales, scales)

        return self._by_level(table)

    @default_modes()
    def reliability(self, alpha: float = 0.05) -> pd.DataFrame:
        """McDonald's omega for each named factor, with its `estimate`, `se`, `lower` and `upper`.

        Omega is the factor's share of the variance of the sum of its items' latent values. Items that load negatively
        are reversed.
        """

        def table(level: Level) -> pd.DataFrame:
            signs = level.pattern.matrices(level.theta)[0].sign()

            def omega(theta: Tensor) -> Tensor:
                common = (signs * level.pattern.matrices(theta)[0]).sum(0).square()
                return common / (level.space.structure(theta, level.space.shown).dense @ signs * signs).sum(0)

            estimate = omega(level.theta).numpy()
            gradients = np.zeros((signs.shape[1], len(self.params)))
            gradients[:, level.places] = slopes_of(omega, level.theta)
            se = np.sqrt(self._spread().variances_of(gradients))
            ends = wald_columns(logit(estimate), se / (estimate * (1 - estimate)), alpha)
            columns = {"estimate": estimate, "se": se, "lower": expit(ends["lower"]), "upper": expit(ends["upper"])}
            return pd.DataFrame(columns, pd.Index([*level.pattern.factors], name="factor"))

        return self._by_level(table)

    @default_modes()
    def residual_correlations(self) -> pd.DataFrame:
        """Each pair's polychoric correlation less its fitted one, `[p, p]`.

        The polychoric correlation maximises the pair's likelihood at the fitted means and thresholds.
        """
        rows = self._rows(None, observed=True)
        observations = rows.in_groups(rows.observed_codes())
        weights = on_host(rows.weights())
        is_plain = observations.groups is None and observations.times is None and observations.columns is None
        if (
            not (is_plain and observations.response.is_coordinatewise)
            or self._assumptions.dof
            or len(self._outcomes) > MOST_DENSE
        ):
            raise ProbitError(
                f"Residual correlations are for up to {MOST_DENSE} normal outcomes that every row has alike."
            )
        target = observations.target(self._parameters())

        def table(level: Level) -> pd.DataFrame:
            fitted = as_correlations(level.space.at(level.theta).sigma)
            of_level = weights if observations._levels is None else weights * (observations._levels == level.number)
            return self._table(pair_correlations(target, of_level, fitted) - fitted)

        return self._by_level(table)

    @property
    def _has_pattern(self) -> bool:
        return self._sigma is not None and self._sigma.has_pattern

    def _levels(self) -> list[Level]:
        if self._sigma is None:
            raise ProbitError("This result.json alone does not say how its covariance is made. Load the run's folder.")
        space = self._sigma.space
        coordinates = self._sigma.coordinates(self._for_answers[0])
        if not isinstance(space, LevelSpace):
            return [Level(0, space, coordinates[len(self.terms) :], np.arange(len(self.terms), len(coordinates)))]
        places = [space.places_of(number)[len(self.terms) :] for number in range(len(space.spaces))]
        return [Level(number, space.spaces[number], coordinates[at], at.numpy()) for number, at in enumerate(places)]

    def _by_level(self, table: Callable[[Level], pd.DataFrame]) -> pd.DataFrame:
        tables = [*map(table, self._levels())]
        assert self._sigma is not None
        if not isinstance(self._sigma.space, LevelSpace):
            return tables[0]
        column, labels = self._sigma.record["levels"]["column"], self._sigma.record["levels"]["labels"]
        return pd.concat(tables, keys=labels, names=[column])

    def _table(self, values: Tensor, index: list[str] | None = None, columns: list[str] | None = None) -> pd.DataFrame:
        """A DataFrame whose rows and columns are by default the outcomes."""
        return pd.DataFrame(values.numpy().copy(), index or self._outcomes, columns or self._outcomes)
