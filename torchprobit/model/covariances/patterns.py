"""Correlation matrices that are a function of a few parameters.

With J `[F, n]` the slopes of the F correlations by the n parameters, and g the score of the correlations,

    score = J' g,    information = J' I J - sum over entries f of g_f (the Hessian of entry f).

The M step maximises the paper's equation 6 over the parameters, by Fisher scoring.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.autograd.functional import hessian, jvp
from torch.nn.functional import pad

from torchprobit.errors import ProbitError
from torchprobit.model.covariances.base import Covariance
from torchprobit.model.parameters import Parameters
from torchprobit.model.q_function import deviance
from torchprobit.model.space import ParameterSpace
from torchprobit.options import option

MAX_STEPS, MAX_HALVINGS, TOLERANCE = 100, 40, 1e-11
#: That of CAR1 across a usual gap. At zero its slopes would be infinite.
LEAST_CORRELATION = 1e-8


class Pattern(Covariance):
    """A subclass gives `names` and `matrix`, and autograd does the rest. Parameters of zero must give the identity."""

    needs_order = True

    @abstractmethod
    def names(self, outcomes: Sequence[str]) -> list[str]:
        """Of its n parameters, for these p outcomes."""

    @abstractmethod
    def matrix(self, values: Tensor, n_outcomes: int) -> Tensor:
        """The correlation matrix `[p, p]` with these parameters `[n]`, in their dtype and on their device."""

    def space(self, free: ParameterSpace) -> "PatternSpace":
        if (p := free.n_outcomes) < 2:
            raise ProbitError("A pattern of correlations needs at least two outcomes.")
        zeros = free.entries.new_zeros(len(self.names([*map(str, range(p))])), dtype=torch.float64)
        if not self.matrix(zeros, p).equal(zeros.new_ones(p).diag()):
            raise ProbitError(f"With parameters of zero, {type(self).__name__} must give the identity, in float64.")
        return PatternSpace(free.n_coefficients, p, free.entries, pattern=self, zeros=zeros)

    def maximise(self, scatter: Tensor, sigma: Tensor, space: ParameterSpace) -> Tensor:
        assert isinstance(space, PatternSpace)
        return self.matrix(self.ascend(scatter, self.nearest(sigma, space), space), space.n_outcomes)

    def ascend(self, scatter: Tensor, values: Tensor, space: ParameterSpace) -> Tensor:
        """From parameters `[n]` to those that maximise Q."""
        (a, b), p = space.entries.T, space.n_outcomes

        def step_from(values: Tensor) -> Tensor:
            precision, slopes = self.matrix(values, p).inverse(), self.slopes(values, space)
            score = (precision @ scatter @ precision - precision)[a, b] @ slopes
            return torch.linalg.pinv(slopes.T @ space.kronecker(precision, precision) @ slopes) @ score

        return _descend(lambda values: deviance(self.matrix(values, p), scatter), step_from, values)

    def at_limit(self, values: Tensor, n_outcomes: int) -> Tensor:
        """`[n]`: those at an end of their range, where `matrix` holds them."""
        return torch.zeros_like(values, dtype=torch.bool)

    def reported(self, values: Tensor) -> tuple["Pattern", Tensor | None]:
        """The same pattern with the parameters that the user is shown, and if they are others their slopes `[n]`."""
        return self, None

    def boundary_cause(self, values: Tensor) -> str:
        """In words, if it is not a singular sigma."""
        return ""

    def first_guess(self, sigma: Tensor, space: "PatternSpace") -> Tensor:
        """Where `nearest` begins."""
        return space.zeros

    def nearest(self, sigma: Tensor, space: "PatternSpace") -> Tensor:
        """The parameters `[n]` whose matrix is closest to sigma, by Gauss and Newton's method."""
        a, b = space.entries.T

        def miss(values: Tensor) -> Tensor:
            return (sigma - self.matrix(values, space.n_outcomes))[a, b]

        def step_from(values: Tensor) -> Tensor:
            return torch.linalg.pinv(self.slopes(values, space)) @ miss(values)

        return _descend(lambda values: float(miss(values).square().sum()), step_from, self.first_guess(sigma, space))

    def slopes(self, values: Tensor, space: ParameterSpace) -> Tensor:
        """J `[F, n]`."""
        a, b = space.entries.T
        axes = values.new_ones(len(values)).diag()
        return torch.stack(
            [jvp(lambda own: self.matrix(own, space.n_outcomes)[a, b], values, axis)[1] for axis in axes], 1
        )

    def curvature(self, values: Tensor, entry_score: Tensor, space: ParameterSpace) -> Tensor:
        """The entries' Hessians `[n, n]`, summed with these weights `[F]`."""
        a, b = space.entries.T
        return hessian(lambda own: self.matrix(own, space.n_outcomes)[a, b] @ entry_score, values)


class Powers(Pattern):
    """Each correlation is a power of one rho, which depends on how far apart its outcomes are."""

    @abstractmethod
    def powers(self, first: Tensor, second: Tensor) -> Tensor:
        """For outcomes at these places."""

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return ["rho"]

    def matrix(self, values: Tensor, n_outcomes: int) -> Tensor:
        places = torch.arange(n_outcomes, device=values.device)
        return values ** self.powers(places[:, None], places)

    def nearest(self, sigma: Tensor, space: "PatternSpace") -> Tensor:
        row, column = space.entries[self._of_entries(space) == 1].T
        return sigma[row, column].mean()[None]

    def slopes(self, values: Tensor, space: ParameterSpace) -> Tensor:
        powers = self._of_entries(space)
        return (powers * values ** (powers - 1))[:, None]

    def curvature(self, values: Tensor, entry_score: Tensor, space: ParameterSpace) -> Tensor:
        powers = self._of_entries(space)
        return (entry_score @ (powers * (powers - 1) * values ** (powers - 2).where(powers != 1, 0))).view(1, 1)

    def _of_entries(self, space: ParameterSpace) -> Tensor:
        return self.powers(*space.entries.T)


class Exchangeable(Powers):
    needs_order = False

    def powers(self, first: Tensor, second: Tensor) -> Tensor:
        return (first != second).long()


class AR1(Powers):
    def powers(self, first: Tensor, second: Tensor) -> Tensor:
        return (first - second).abs()

    def notes(self, times: Sequence[float] | None) -> list[str]:
        gaps = np.abs(np.diff(times or []))
        if not len(gaps) or gaps.max() <= 1.15 * gaps.min():  # Months of 28 to 31 days are even enough.
            return []
        return [
            f"The occasions are unevenly spaced, and ar1 counts positions. {option('covariance', 'car1')} counts time."
        ]


class CAR1(Powers):
    """rho to the power of the distance between `times`, in units of `unit`.

    A fit counts in usual gaps, where rho is neither tiny nor next to 1, and reports it in the times' own units.
    """

    needs_order, needs_times = False, True

    def __init__(self, *, times: Sequence[float] = (0, 1), unit: float | None = None) -> None:
        self.times, gaps = [*map(float, times)], np.sort(np.diff(np.sort(times)))
        self.gap = float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
        self.unit = unit or self.gap
        self.least = max(LEAST_CORRELATION ** (self.unit / self.gap), 1e-300)

    def with_times(self, times: Sequence[float]) -> "CAR1":
        return CAR1(times=times)

    def powers(self, first: Tensor, second: Tensor) -> Tensor:
        times = first.new_tensor(self.times, dtype=torch.float64)
        return (times[first] - times[second]).abs() / self.unit

    def matrix(self, values: Tensor, n_outcomes: int) -> Tensor:
        return super().matrix(values.where((values == 0) | (values > self.least), self.least), n_outcomes)

    def nearest(self, sigma: Tensor, space: "PatternSpace") -> Tensor:
        row, column = space.entries[self._of_entries(space) == self.gap / self.unit].T
        return sigma[row, column].mean().clamp(min=LEAST_CORRELATION)[None] ** (self.unit / self.gap)

    def at_limit(self, values: Tensor, n_outcomes: int) -> Tensor:
        return values < 1.001 * self.least

    def reported(self, values: Tensor) -> tuple[Pattern, Tensor | None]:
        return CAR1(times=self.times, unit=1.0), values ** (1 / self.unit - 1) / self.unit

    def boundary_cause(self, values: Tensor) -> str:
        cause = "The likelihood is highest where rho is 0, and car1 has no negative correlations."
        return cause if self.at_limit(values, 0).any() else ""


class Tangent(Pattern):
    """The pattern that is `sigma` at `centre` `[n]` and moves with `tangents` `[F, n]`: a fitted one, as data."""

    def __init__(self, sigma: Tensor, centre: Tensor, tangents: Tensor) -> None:
        self.sigma, self.centre, self.tangents = sigma, centre, tangents

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return [f"parameter {place}" for place in range(len(self.centre))]

    def matrix(self, values: Tensor, n_outcomes: int) -> Tensor:
        a, b = torch.triu_indices(n_outcomes, n_outcomes, 1, device=values.device)
        change = torch.zeros_like(self.sigma).index_put((a, b), self.tangents @ (values - self.centre))
        return self.sigma + change + change.T

    def slopes(self, values: Tensor, space: ParameterSpace) -> Tensor:
        return self.tangents


@dataclass(frozen=True, kw_only=True)
class PatternSpace(ParameterSpace):
    """The coordinates after the coefficients are a pattern's n parameters, which are `zeros` at the identity."""

    pattern: Pattern
    zeros: Tensor

    @cached_property
    def _leading(self) -> Tensor:
        return self.pattern.slopes(self.zeros + 0.01, self).abs().argmax(0)

    def __len__(self) -> int:
        return self.n_coefficients + len(self.zeros)

    @property
    def leading_entries(self) -> Tensor:
        return self.entries[self._leading]

    def leading_slopes(self, parameters: Parameters) -> Tensor:
        return self.entry_slopes(parameters)[self._leading].diagonal()

    def own_pairs(self) -> dict[int, tuple[int, int]]:
        return super().own_pairs() if len(self.entries) == 1 else {}

    def sigma_names(self, outcomes: Sequence[str]) -> list[str]:
        return self.pattern.names(outcomes)

    def values(self, parameters: Parameters) -> Tensor:
        """The pattern's parameters `[n]`."""
        return self.pattern.nearest(parameters.sigma, self)

    def at_limit(self, parameters: Parameters) -> Tensor:
        return self.pattern.at_limit(self.values(parameters), self.n_outcomes)

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        return self.pattern.boundary_cause(self.values(parameters)), ""

    def reported(self, parameters: Parameters) -> tuple[ParameterSpace, Tensor | None]:
        pattern, slopes = self.pattern.reported(self.values(parameters))
        return replace(self, pattern=pattern), slopes if slopes is None else pad(
            slopes, (self.n_coefficients, 0), value=1
        )

    def pack(self, parameters: Parameters) -> Tensor:
        return torch.cat([parameters.locations(), self.values(parameters)])

    def unpack(self, coordinates: Tensor) -> Parameters:
        row, column = self.entries.T
        sigma = self.pattern.matrix(coordinates[self.n_coefficients :], self.n_outcomes)
        return super().unpack(torch.cat([coordinates[: self.n_coefficients], sigma[row, column]]))

    def entry_slopes(self, parameters: Parameters) -> Tensor:
        return self.pattern.slopes(self.values(parameters), self)

    def chain(self, slopes: Tensor, parameters: Parameters) -> Tensor:
        k = self.n_coefficients
        return torch.cat([slopes[..., :k], slopes[..., k:] @ self.entry_slopes(parameters)], dim=-1)

    def chain_information(
        self, information: Tensor, parameters: Parameters, entry_score: Tensor | None = None
    ) -> Tensor:
        chained, k = self.chain(self.chain(information, parameters).T, parameters), self.n_coefficients
        if entry_score is not None:
            chained[k:, k:] -= self.pattern.curvature(self.values(parameters), entry_score, self)
        return self.pinned(chained, parameters)

    def entry_errors(self, covariance: Tensor, parameters: Parameters) -> Tensor:
        slopes, k = self.entry_slopes(parameters), self.n_coefficients
        return (slopes @ covariance[k:, k:] * slopes).sum(1).sqrt()

    def near(self, parameters: Parameters) -> ParameterSpace:
        parts = parameters.sigma, self.values(parameters), self.entry_slopes(parameters)
        return replace(self, pattern=Tangent(*(part.cpu() for part in parts)))


def _descend(loss: Callable[[Tensor], float], step_from: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    """Takes the steps, each halved until it gains."""
    height = loss(values)
    for _ in range(MAX_STEPS):
        if (step := step_from(values)).abs().max() < TOLERANCE:
            break
        trials = (values + step / 2**halvings for halvings in range(MAX_HALVINGS))
        if (better := next((trial for trial in trials if loss(trial) < height), None)) is None:
            break
        values, height = better, loss(better)
    return values
