"""A fit with its names."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchprobit.data.reading.request import Reading
from torchprobit.errors import ProbitError, choose, unknown
from torchprobit.model.rotation import require_rotation
from torchprobit.numerics.modes import default_modes
from torchprobit.results import hypotheses, storage
from torchprobit.results.answers import Answers
from torchprobit.results.plots import PLOTS
from torchprobit.results.profiles import profile_intervals
from torchprobit.results.statistics import ChiSquared
from torchprobit.results.summary import Summary, summarise
from torchprobit.results.variance_shares import variance_shares

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Answers):
    """A fit: its estimates, what it answers about rows, and its tests, plots and files."""

    def summary(self) -> Summary:
        """The estimates, their standard errors and any warnings, as a table to read."""
        return summarise(self)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        parameters: str | Sequence[str] | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The `lower` and `upper` ends of intervals.

        Args:
            method: `wald`, which makes those of correlations on Fisher's z scale; or `profile`, which inverts the
                likelihood ratio test, and so holds also under separation and at a boundary.
            parameters: names in `params`; by default all. A profile takes several fits for each.
            seed: for those fits, unless they are exact.
        """
        by_profile = choose("method", method, {"wald": False, "profile": True})
        names = [parameters] if isinstance(parameters, str) else parameters
        if names is None:
            can_rotate = by_profile and self._loadings and self.loadings.shape[1] > 1
            names = [*self.params.index[: len(self.terms) if can_rotate else None]]
        if strays := [name for name in names if name not in self.params.index]:
            raise unknown("parameter", strays[0], self.params.index)
        if by_profile:
            return profile_intervals(self, names, alpha, seed)
        return self.tidy(alpha).loc[[*names], ["lower", "upper"]]

    def variance_shares(self, alpha: float = 0.05, *, method: str = "wald", seed: int = 0) -> pd.DataFrame:
        """For each `outcome`, the share of its latent variance given the covariates that each `group` has.

        That is an intraclass correlation, or for relatives a heritability. It has an `estimate`, its `se`, and the
        `lower` and `upper` ends of an interval.

        Args:
            method: `wald`, on the logit scale, with a profile only for a share of 0; or `profile` for all.
        """
        return variance_shares(self, alpha, method, seed)

    def wald_test(self, hypothesis: str | Sequence[str]) -> ChiSquared:
        """Test linear hypotheses together, such as `y1: age = y2: age; y1: income = 0`.

        A term alone, such as `age` or `C(region)`, says that it is zero in every equation.
        """
        return hypotheses.wald_test(self, hypothesis)

    def lr_test(self, other: "Result") -> ChiSquared:
        """The likelihood ratio test between this fit and another of the same rows, one nested in the other."""
        return hypotheses.lr_test(self, other)

    def plot(self, kind: str = "coefficients", **options: Any) -> "Figure":
        """A Matplotlib figure.

        Args:
            kind: `coefficients`, `margins`, `correlations`, `clusters`, `biplot`, `residuals`, `caterpillar`,
                `convergence` or `patterns`.
            **options: for `margins`, the `variable` to plot against, and those of that method. For `biplot`, two
                `factors`, counted from 1, and `data`. For `caterpillar`, one `group`.
        """
        draw = choose("plot", kind, PLOTS)
        known = {*signature(draw).parameters}
        known |= {*signature(self.margins).parameters, *Reading.__annotations__} if kind == "margins" else set()
        if strays := set(options) - (known - {"result", "options", "reading"}):
            raise ProbitError(f"The plot {kind!r} has no option {strays.pop()!r}.")
        return draw(self, **options)

    def rotated(self, rotation: str) -> "Result":
        """The same fit of exploratory factors, with its loadings, errors and scores in `principal`, `varimax` or
        `oblimin`. Under the last the factors correlate.
        """
        require_rotation(rotation)
        if self._has_pattern:
            raise ProbitError("Only exploratory factors, with one covariance for all rows, can be rotated.")
        loadings, uncertainty = self._factors().rotated(rotation, self._spread())
        errors = {"_uncertainty": uncertainty, "_errors": uncertainty.standard_errors(), "_covariance": None}
        kept = {part.name: vars(self)[part.name] for part in fields(self)}
        params = loadings.params(self.params.iloc[: len(self.terms)], [*self._outcomes])
        return Result(**kept | errors | {"params": params, "_loadings": loadings})

    def save(self, path: str | Path) -> None:
        """Write one JSON file for `torchprobit.load`. It includes the rows and columns that were fitted."""
        storage.write(self, Path(path).expanduser(), with_model=True)

    def to_dict(self) -> dict[str, Any]:
        """The contents of `result.json`, with None for NaN."""
        return storage.to_document(self)

    def __repr__(self) -> str:
        return f"<Result: {len(self._outcomes)} outcomes, {self.nobs} observations, log-likelihood {self.llf:.2f}>"


@default_modes()
def load(path: str | Path, *, trusted: bool = False) -> Result:
    """Read a saved fit or a run's folder.

    A formula with more than the usual transforms in it needs `trusted`. That also imports the class of your own
    covariance that depends on the data, if you have not.
    """
    return Result(**storage.read(Path(path).expanduser(), trusted))
