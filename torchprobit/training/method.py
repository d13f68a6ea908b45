"""What every fitting method is: a rule for using the Trainer's components, one iteration at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchprobit.inference.sandwich import score_covariance
from torchprobit.invariance.base import Invariance
from torchprobit.model.configured import Configured
from torchprobit.model.model import Model
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.problem import Problem
from torchprobit.model.responses import Response
from torchprobit.model.space import ParameterSpace
from torchprobit.mstep.base import MStep
from torchprobit.numerics.blocks import Root
from torchprobit.samplers.base import Sampler
from torchprobit.training.start import starting_values


class Components(NamedTuple):
    """The swappable parts of an EM iteration."""

    sampler: Sampler
    mstep: MStep
    invariance: Invariance


@dataclass(kw_only=True)
class State:
    """Where a fit stands. A method extends it with what it must remember.

    Attributes:
        metrics: the last iteration's figures: `particles`, `q`, `loglik` (a quick estimate that is alike for all
            samplers), `carried_loglik` (the sampler's own), and the means over rows of the sampler's diagnostics. A
            figure that was not measured is absent.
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

    def __post_init__(self) -> None:
        self.model = self.model or Model.of(self.observations, self.space, None)


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A finished fit, without names.

    Attributes:
        covariance: `[D, D]`, of the estimates in the coordinates of `space`; None where it does not exist.
        se_kind: what the covariance is the inverse of, such as `observed`.
        mc_error: the largest Monte Carlo error of an estimate, in standard errors; None if not measured.
        flags: by warning kind (`ridge`, `boundary`, `unidentified`), the coordinates of `space` that it involves.
        shortfall: if it is short of a maximum that may exist, the limit that was met and the setting that lifts it.
        notes: lines for the summary.
        history, model, independent_loglik: as in State; the Trainer fills them in.
        working_covariance: `[d, d]`, the covariance in the model's coordinates and weights.
        root: the covariance in factors, in its place, where it may be too large to write out.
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

    def with_errors_by_scores(self, kind: str, problem: Problem, seed: int) -> "Estimate":
        """Outer-product, robust or cluster errors in place of the observed information's."""
        model, bread = self.model, self.working_covariance
        assert model is not None
        if bread is None or (self.se_kind != "observed" and kind != "outer_product"):
            return self.without_errors(kind)
        working = score_covariance(kind, problem, model, model.basis.working(self.parameters), bread, seed)
        covariance = model.forward @ working @ model.forward.T / model.unit
        return replace(self, covariance=covariance, working_covariance=working, se_kind=kind)

    def without_errors(self, kind: str) -> "Estimate":
        note = f"The observed information is not positive definite here, so there are no {kind} standard errors."
        return replace(
            self, covariance=None, working_covariance=None, root=None, se_kind=kind, notes=[*self.notes, note]
        )


S = TypeVar("S", bound=State)


class Method(Configured, ABC, Generic[S]):
    """Decides how many particles to draw, how to update the parameters, and when to stop."""

    #: The most iterations that a fit can take.
    max_iterations: int
    #: The name of the sampler that `fit` uses unless told otherwise.
    default_sampler = "smc"
    #: Whether it maximises the likelihood together with `state.model.prior`.
    takes_prior = False

    @abstractmethod
    def begin(self, components: Components, state: State) -> S:
        """Extend the state at the starting values with this method's own."""

    @abstractmethod
    def advance(self, components: Components, state: S) -> None:
        """Make iteration `state.iteration` (from 1): set the parameters, metrics and path, and at last `finished`."""

    @abstractmethod
    def conclude(self, components: Components, state: S) -> Estimate:
        """Standard errors and a fresh log-likelihood at the state's parameters."""

    def _start(
        self, model: Model, space: ParameterSpace, start: str | Parameters, response: Response
    ) -> tuple[Parameters, float | None]:
        return starting_values(model, space, start, response)

    def _idle_settings(self, state: S) -> dict[str, str]:
        """The keys that do nothing in this fit, such as `mstep` or `method.precision`, each with the reason."""
        return {}

    def _recycles(self, state: S) -> bool:
        """Whether a sampler that can is given its last particles."""
        return not type(self).__module__.startswith("torchprobit.")
