"""The Trainer, which runs any method with any sampler, M step and invariance."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchprobit.errors import ProbitError, choose, require_seed
from torchprobit.inference.choosing import unsupported_covariance_error
from torchprobit.invariance.base import Invariance
from torchprobit.invariance.constrained import Correlation, Differenced
from torchprobit.invariance.restricted import Restricted
from torchprobit.model.covariances import Covariance, Unstructured
from torchprobit.model.covariances.confirmatory import ConfirmatorySpace
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.groups import all_batches, largest_group, rectangles, without_empty_cells
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.model import Model
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.prior import WeakPrior
from torchprobit.model.shards import ALONE, Shards
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import MOST_DENSE
from torchprobit.mstep.base import MStep
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.seeds import seeded
from torchprobit.numerics.threads import threads_for_blocks
from torchprobit.options import option
from torchprobit.samplers.base import Sampler
from torchprobit.training.maxima import best_start
from torchprobit.training.method import Components, Estimate, Maximum, Method, State
from torchprobit.training.start import starting_values

#: Sets the processes' seeds far apart from each other's and from those of a sweep.
SEED_STRIDE = 1_000_003


class Callback:
    """Watches a fit. A subclass overrides the hooks that it needs."""

    def on_begin(self, trainer: "Trainer", state: State) -> None:
        """At the starting values."""

    def on_iteration(self, trainer: "Trainer", state: State) -> None:
        """After each iteration."""

    def on_end(self, trainer: "Trainer", estimate: Estimate) -> None:
        """After the standard errors and the log-likelihood."""


class Trainer(nn.Module):
    """Runs a method: `trainer(observations)`, or by hand with `begin`, `step` until `state.finished`, and `conclude`.

    Args:
        start: `pairwise`, `independent`, or the starting parameters.
        shards: the processes to share the rows with. Each must be given the same seed. It is given either all the
            observations, or its share of them with these `shards` set.
        covariance: the model of sigma; by default unstructured.
        prior: added to the log-likelihood, if the method takes one.
    """

    def __init__(
        self,
        *,
        sampler: Sampler,
        mstep: MStep,
        invariance: Invariance,
        method: Method[Any],
        start: str | Parameters = "pairwise",
        callbacks: Sequence[Callback] = (),
        shards: Shards = ALONE,
        covariance: Covariance | None = None,
        prior: WeakPrior | None = None,
    ) -> None:
        super().__init__()
        self.sampler, self.mstep, self.invariance = sampler, mstep, invariance
        self.method = method
        self.start = start
        self.callbacks = list(callbacks)
        self.shards = shards
        self.covariance = covariance or Unstructured()
        self.prior = prior
        if self.covariance.restricts and not isinstance(invariance, Correlation | Differenced):
            raise ProbitError(
                f"A fixed correlation or a pattern of correlations needs {option('invariance', 'correlation')}."
            )

    def extra_repr(self) -> str:
        start = self.start if isinstance(self.start, str) else "given"
        prior = "" if self.prior is None else "\nprior='weak'"
        return f"method={self.method!r}\ncovariance={self.covariance!r}\nstart={start!r}{prior}"

    @property
    def components(self) -> Components:
        invariance = Restricted(self.invariance, self.covariance) if self.covariance.restricts else self.invariance
        return Components(self.sampler, self.mstep, invariance)

    def forward(self, observations: Observations, seed: int = 0) -> Estimate:
        with self.threads(observations):
            state = self.begin(observations, seed)
            while not state.finished:
                self.step(state)
            return self.conclude(state)

    def threads(self, observations: Observations) -> AbstractContextManager[None]:
        """A context in which blocks of rows run on separate threads, if the sampler and the device allow that."""
        is_ours = self.sampler._is_reentrant and observations.weights.device.type == "cpu"
        return threads_for_blocks() if is_ours else nullcontext()

    @torch.no_grad()
    @default_modes()
    def begin(self, observations: Observations, seed: int = 0) -> State:
        """The state at the starting values. All randomness comes from its generator, and none from PyTorch's global
        one.
        """
        require_seed(seed)
        if observations.scales is not None:
            self._require_suited_to_scales()
        if observations._effects is not None and not isinstance(self.invariance, Correlation | Differenced):
            raise ProbitError(f"Random effects need {option('invariance', 'correlation')}.")
        if observations._levels is not None and not isinstance(self.invariance, Correlation | Differenced):
            raise ProbitError(f"{option('data.covariance_by')} needs {option('invariance', 'correlation')}.")
        if self.invariance.rescales and not observations.is_scale_free():
            raise ProbitError(
                f"Offsets, fixed coefficients and thresholds set the scale: use {option('invariance', 'correlation')}."
            )
        if self.prior is not None and not self.method.takes_prior:
            raise ProbitError(
                f"{type(self.method).__name__} does not take {option('prior', 'weak')}: it lacks `takes_prior = True`."
            )
        if isinstance(self.start, str) and self.start != "pairwise" and not self.covariance.starts_independent:
            choose("start", self.start, dict.fromkeys(["pairwise", "independent"]))
            raise ProbitError(
                f"{option('covariance', self.covariance.name)} cannot get away from {option('start', 'independent')}. "
                "Leave it out."
            )
        if not (self.method._takes_any_integrator and self.sampler._algorithm == "ghk"):
            observations = _with_one_matrix(observations)
        space = self._space(observations)
        is_too_wide_for_dense = space.n_outcomes > MOST_DENSE and self.covariance._most_outcomes is None
        model = Model.of(
            without_empty_cells(observations) if is_too_wide_for_dense else observations, space, self.prior
        )
        model = model.on(model.observations.shard(self.shards))
        observations = observations.shard(self.shards)
        starts, independent_loglik = starting_values(
            model, space, self.start, observations.response, observations.scales
        )
        other_maxima: list[Maximum] = []
        if self.start == "pairwise" and len(starts) == 1:
            starts[0], other_maxima = best_start(model, starts[0])
        self.sampler.require_able(model.first_target(starts[0]))
        is_large = (self.covariance.restricts or observations._effects is not None) and model.widest_group > MOST_DENSE
        if (is_large and not self.method._takes_any_integrator) or not (
            model.has_one_matrix or self.method._takes_group_covariances
        ):
            raise unsupported_covariance_error(model.widest_group)
        state = State(
            observations=observations,
            space=space,
            parameters=starts[0],
            model=model,
            independent_loglik=independent_loglik,
            _other_maxima=other_maxima,
            generator=seeded((int(seed) + self.shards.rank * SEED_STRIDE) % 2**64, observations.weights.device),
        )
        if len(starts) > 1:
            state.parameters = self.method._best_start(self.components, state, starts)
        state = self.method.begin(self.components, state)
        for callback in self.callbacks:
            callback.on_begin(self, state)
        return state

    def _require_suited_to_scales(self) -> None:
        if not isinstance(self.invariance, Correlation):
            raise ProbitError(f"A measured outcome has a scale of its own: use {option('invariance', 'correlation')}.")
        if self.sampler._algorithm == "factors":
            raise ProbitError(f"{option('sampler', 'factors')} takes no measured outcome. Leave the sampler out.")
        if not self.method._takes_group_covariances:
            raise ProbitError("For a measured outcome, a method of your own must be a subclass of EM.")

    def _space(self, observations: Observations) -> ParameterSpace:
        """The parameter space, in the user's coordinates."""
        design = observations.design
        p = largest_group(observations)
        effects = observations._effects
        has_members = observations.groups is not None and effects is None
        if self.covariance.restricts and (has_members or p > MOST_DENSE):  # Too many pairs to list.
            no_entries = observations.weights.new_zeros(0, 2, dtype=torch.long)
            space = self.covariance.space(ParameterSpace(design.n_coefficients, p, no_entries))
        else:
            space = self.components.invariance.space(design)
        if has_members or observations.columns is not None:
            space = space.for_groups(all_batches(observations))
        if isinstance(space, ConfirmatorySpace):
            places = [f" with {label}" for label in observations._level_labels] or [""]
            for together, where in zip(observations._seen_together(), places, strict=True):
                space.require_identified(together, where)
        if effects is not None:
            space = EffectSpace.of(space, effects.terms, observations.scales)
        if observations._levels is not None:
            if not space.n_theta:
                raise ProbitError(
                    f"This covariance has no parameter that could differ by {option('data.covariance_by')}."
                )
            space = LevelSpace.of([space] * len(observations._level_labels), observations._level_labels)
        space = space.with_thresholds(observations.response.n_thresholds, observations._n_scales)
        return space if self.prior is None else space.with_prior()

    @torch.no_grad()
    @default_modes()
    def step(self, state: State) -> None:
        """One iteration, in place."""
        state.iteration += 1
        self.method.advance(self.components, state)
        state.history.append(dict(state.metrics))
        state.finished |= state.iteration >= self.method.max_iterations
        for callback in self.callbacks:
            callback.on_iteration(self, state)

    @torch.no_grad()
    @default_modes()
    def conclude(self, state: State) -> Estimate:
        """The estimates where the state stands, with standard errors and a fresh log-likelihood."""
        estimate = self.method.conclude(self.components, state)
        model = state.model
        estimate = replace(estimate, history=state.history, model=model, independent_loglik=state.independent_loglik)
        estimate = replace(estimate, _other_maxima=state._other_maxima)
        if estimate.working_covariance is None and estimate.covariance is not None:
            working = model.backward @ estimate.covariance @ model.backward.T * model.unit
            estimate = replace(estimate, working_covariance=working)
        for callback in self.callbacks:
            callback.on_end(self, estimate)
        return estimate


def _with_one_matrix(observations: Observations) -> Observations:
    """Pad groups that differ only in size to one rectangle, which the M step and Louis's identity need."""
    if observations.groups is None or observations._batch.has_data:
        return observations
    if (p := largest_group(observations)) > MOST_DENSE:
        raise unsupported_covariance_error(p)
    return rectangles(observations, width=p)[0].observations
