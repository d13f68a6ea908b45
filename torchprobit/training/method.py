"""What every fitting method is: a rule for using the Trainer's components, one iteration at a time."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchprobit.inference.choosing import integrator_for
from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Integrator
from torchprobit.inference.sandwich import SCORE_PARTICLES, SKETCHED, is_sketched, score_root
from torchprobit.invariance.base import Invariance
from torchprobit.model.configured import Configured
from torchprobit.model.model import Model
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.problem import Problem
from torchprobit.model.space import ParameterSpace
from torchprobit.mstep.base import MStep
from torchprobit.numerics.blocks import Root, square_root
from torchprobit.numerics.seeds import seeded
from torchprobit.samplers import GHK
from torchprobit.samplers.base import Diagnostics, Sampler


class Components(NamedTuple):
    """The swappable parts of an EM iteration."""

    sampler: Sampler
    mstep: MStep
    invariance: Invariance


class Maximum(NamedTuple):
    """A local maximum below the highest. `theta` has the correlations that set it apart, by their places in the
    space.
    """

    loglik: float
    theta: dict[int, float]


@dataclass(kw_only=True)
class State:
    """Where a fit stands. A method extends it with what it must remember.

    Attributes:
        metrics: the last iteration's figures: `particles`, `q`, `loglik` (a quick estimate that is alike for all
            samplers), `carried_loglik` (the sampler's estimate), `cost` (the coordinates that it drew or evaluated),
            and the means over rows of its other diagnostics. A figure that was not measured is absent.
        path: the sampler's path in the last iteration, as in `Diagnostics.path`.
        history: the metrics of every iteration so far.
        model: the same rows in working coordinates, with any prior.
        independent_loglik: the highest log-likelihood with independent normal outcomes, if it has been found.
    """

    observations: Observations
    space: ParameterSpace
    parameters: Parameters
    generator: torch.Generator
    iteration: int = 0
    finished: bool = False
    metrics: dict[str, float] = field(default_factory=dict)
    path: dict[str, Tensor] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    model: Model = None  # type: ignore[assignment]
    independent_loglik: float | None = None
    _other_maxima: list[Maximum] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.model = self.model or Model.of(self.observations, self.space, None)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A finished fit, without names.

    Attributes:
        covariance: `[D, D]`, of the estimates in the coordinates of `space`; None where it does not exist.
        se_kind: the kind of standard error, such as `observed`.
        mc_error: the largest Monte Carlo error of an estimate, in standard errors; None if not measured.
        flags: by warning kind (`ridge`, `boundary`, `unidentified`), the coordinates of `space` that it involves.
        shortfall: if it is short of a maximum that may exist, the limit that was met and the setting that lifts it.
        notes: lines for the summary.
        history, model, independent_loglik: as in State; the Trainer fills them in.
        working_covariance: `[d, d]`, the covariance in the model's coordinates and weights.
        root: a square root of the covariance. If the matrix may be too large to write out, only this is set.
    """

    parameters: Parameters
    space: ParameterSpace
    covariance: Tensor | None
    se_kind: str
    loglik: float
    loglik_mc_se: float
    converged: bool
    iterations: int
    mc_error: float | None = None
    flags: dict[str, list[int]] = field(default_factory=dict)
    shortfall: str | None = None
    notes: list[str] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    model: Model | None = None
    independent_loglik: float | None = None
    working_covariance: Tensor | None = None
    root: Root | None = None
    #: What Newton's step would add to the log-likelihood, in the working weights.
    _gain_left: float = 0.0
    _other_maxima: list[Maximum] = field(default_factory=list)
    _working_root: Root | None = None
    _integrator: type[Integrator] | None = None
    _point_of_errors: Parameters | None = None

    def with_errors_by_scores(self, kind: str, problem: Problem, seed: int) -> "Estimate":
        """Outer-product, robust or cluster errors in place of the observed information's."""
        model, bread = self.model, self._working_root
        assert model is not None
        if bread is None and self.working_covariance is not None:
            bread = Root(None, square_root(self.working_covariance))
        if bread is None or (self.se_kind != "observed" and kind != "outer_product"):
            return self.without_errors(kind)
        point = self._point_of_errors or model.basis.working(self.parameters)
        integrator = self._integrator or integrator_for(model, point)
        drawing = integrator(GHK(), SCORE_PARTICLES, seeded(seed, point.beta.device))
        coordinates = integrator.coordinates(model)
        estimate = replace(self, se_kind=kind, notes=[*self.notes, *[SKETCHED] * is_sketched(coordinates)])
        return estimate._with_covariance(score_root(kind, problem, model, point, drawing, bread, seed), coordinates)

    def without_errors(self, kind: str) -> "Estimate":
        note = f"The observed information is not positive definite here, so there are no {kind} standard errors."
        nothing: dict[str, Any] = dict.fromkeys(["covariance", "working_covariance", "root", "_working_root"])
        return replace(self, **nothing, se_kind=kind, notes=[*self.notes, note])

    def _with_covariance(self, working: Root, coordinates: Coordinates) -> "Estimate":
        """The estimate with this covariance, which is given in the integrator's coordinates."""
        to_user = coordinates.to_user(self.parameters)
        root = working.mapped(replace(to_user, values=to_user.values / math.sqrt(coordinates.model.unit)))
        estimate = replace(self, root=root, _working_root=working)
        if not coordinates.are_the_models:
            return estimate
        return replace(estimate, covariance=root.dense(), working_covariance=working.dense())


def sampler_figures(model: Model, n_particles: int, diagnostics: Diagnostics) -> dict[str, float]:
    """The entries of `State.metrics` that describe one pass over the model's rows."""
    cost = model.observations.total(diagnostics.cost(n_particles * model.observations.lower.numel()))
    return {"particles": n_particles, **diagnostics.means(), "cost": float(cost)}


S = TypeVar("S", bound=State)


class Method(Configured, ABC, Generic[S]):
    """Decides how many particles to draw, how to update the parameters, and when to stop."""

    #: The most iterations that a fit can take.
    max_iterations: int
    #: The name of the sampler that `fit` uses unless told otherwise.
    default_sampler = "smc"
    #: Whether it maximises the likelihood together with `state.model.prior`.
    takes_prior = False
    #: Whether it works with every integrator. If not, its groups must fit a dense covariance.
    _takes_any_integrator = False
    #: Whether the covariance may differ between groups, and whether outcomes may be measured.
    _takes_group_covariances = False

    @abstractmethod
    def begin(self, components: Components, state: State) -> S:
        """Extend the state at the starting values with what this method must remember."""

    @abstractmethod
    def advance(self, components: Components, state: S) -> None:
        """Make iteration `state.iteration` (from 1). Set the parameters, metrics and path, and `finished` when done."""

    @abstractmethod
    def conclude(self, components: Components, state: S) -> Estimate:
        """Standard errors and a fresh log-likelihood at the state's parameters."""

    def _best_start(self, components: Components, state: State, starts: list[Parameters]) -> Parameters:
        """Choose among several starts, of which the first is the likeliest to lead to the highest maximum."""
        return starts[0]

    def _idle_settings(self, state: S) -> dict[str, str]:
        """The keys that do nothing in this fit, such as `mstep` or `method.precision`, each with the reason."""
        return {}

    def _recycles(self, state: S) -> bool:
        """Whether a sampler that can recycle particles is given its last ones."""
        return True
