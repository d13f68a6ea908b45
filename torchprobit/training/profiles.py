"""Intervals from the profile likelihood: the values of a parameter that a likelihood ratio test does not reject.

Write r(v) for the root of twice the fall from the maximum when the parameter is held at v. It is nearly linear in v, so
the secant method finds in a few steps where it reaches the normal quantile (Venzon and Moolgavkar 1988).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchprobit.inference.choosing import integrator_for
from torchprobit.inference.e_step import Integrator
from torchprobit.inference.evaluation import evaluate
from torchprobit.model import Observations, Parameters
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.model import Model
from torchprobit.model.penalty import Penalty
from torchprobit.model.prior import WeakPrior
from torchprobit.model.space import NEARLY_SINGULAR, ParameterSpace
from torchprobit.numerics.derivatives import slopes_of
from torchprobit.samplers import Sampler
from torchprobit.training.boundary import OFF_THE_BOUNDARY
from torchprobit.training.particles import particles_for
from torchprobit.training.refitting import Maximiser, Refit

#: The weight of the log det barrier. It lets a maximum slide along a singular boundary, and moves an interval's end by
#: about a thousandth of a standard error.
BARRIER = 2e-3
#: The barrier with particles, which fail closer to that boundary. It moves an end by up to a tenth of a standard error.
NOISY_BARRIER = 0.2
#: If a search sticks at the boundary, it is repeated with these larger barriers first.
EASING_BARRIERS = 1.0, 0.05
#: Where outcomes repeat each other, the barrier is increased until sigma keeps this eigenvalue, at most this many
#: times.
LEAST_EIGENVALUE, MOST_INCREASES = 1e-6, 6
#: The Monte Carlo error that an end aims at, in standard errors, and the range of particles for it.
PRECISION, FEWEST_PARTICLES, MOST_PARTICLES = 0.02, 64, 4096
#: The penalty's stiffness is this over the square of the parameter's scale, or of its move if that is less. The
#: parameter then misses its target by about 4 / STIFFNESS of that length.
STIFFNESS = 1e4
#: A lower stiffness for a function of several parameters. Its valley is curved, and steps can follow that only if it is
#: wide.
CURVED_STIFFNESS = 300
#: The search ends by interpolation when r is this near the quantile.
NEAR_QUANTILE = 0.02
#: An interval that reaches this many times the parameter's scale is taken to have no end.
ENDLESS = 1e4
#: A guard on the trials for one end.
MAX_TRIALS = 40


@dataclass(frozen=True)
class Profiles:
    """The profile likelihoods of a fit whose `estimate` is in the user's `space`."""

    observations: Observations
    space: ParameterSpace
    prior: WeakPrior | None
    estimate: Parameters
    sampler: Sampler
    seed: int

    @cached_property
    def model(self) -> Model:
        return Model.of(self.observations, self.space, self.prior)

    @cached_property
    def integrator(self) -> type[Integrator]:
        return integrator_for(self.model, self.model.basis.working(self.estimate), self.sampler)

    @cached_property
    def ascent(self) -> tuple[Maximiser, Model, Refit]:
        """Refit to the maximum, with the least barrier that keeps sigma regular and with enough particles."""
        maximiser = Maximiser(self.integrator, FEWEST_PARTICLES, self.seed)
        barrier = 0.0
        if self.prior is None and self.space.n_theta and self.integrator.coordinates.are_the_models:
            barrier = NOISY_BARRIER if self._is_near_singular and not self.integrator.is_exact else BARRIER
        model = replace(maximiser.rows_of(self.model), barrier=barrier / self.model.unit)
        refit = maximiser(model, self._start(model))
        for _ in range(MOST_INCREASES if barrier else 0):
            if refit.is_reached and model.space.least_eigenvalue(refit.current.parameters) > LEAST_EIGENVALUE:
                break
            model = replace(model, barrier=model.barrier * 5)
            refit = maximiser(model, self._start(model))
        while refit.error > PRECISION and maximiser.n_particles < MOST_PARTICLES:
            n_particles = particles_for(PRECISION, refit.error, maximiser.n_particles, MOST_PARTICLES)
            maximiser = replace(maximiser, n_particles=n_particles)
            refit = maximiser(model, refit.current.parameters)
        return maximiser, model, refit

    @cached_property
    def barriers_cost(self) -> float:
        """The log-likelihood that the barrier costs at the maximum of an exact fit."""
        _, model, refit = self.ascent
        if not (model.barrier and self.integrator.is_exact):
            return 0.0
        at_estimate = evaluate(model, model.basis.working(self.estimate), self.integrator()).loglik
        return max(0.0, at_estimate - refit.current.loglik) * model.unit

    @cached_property
    def _is_near_singular(self) -> bool:
        return bool(self.space.n_theta) and self.space.least_eigenvalue(self.estimate) < NEARLY_SINGULAR

    def _start(self, model: Model) -> Parameters:
        point = model.basis.working(self.estimate)
        return model.toward_independence(point, OFF_THE_BOUNDARY) if self._is_near_singular else point

    def interval(self, place: int, quantile: float, se: float) -> list[float]:
        """The interval for one of the user's coordinates, whose `se` may be NaN. An end is NaN if a search for it
        failed.
        """
        maximiser, model, refit = self.ascent
        divergence = self.model.basis.divergence
        k = self.space.n_coefficients
        least = 0.0 if place >= k - self.space.n_scales else -math.inf
        limits = (least, math.inf) if place < k else self.space.range_of(place - k)
        estimate = float(_quantities(self.space, self.space.pack(self.estimate))[place])
        open_side = None
        if divergence is not None and place < k and divergence.directions[place].any():
            # Held at a finite value, it keeps some rows from being predicted perfectly, unless others can do that too.
            held = Model.of(self.observations, self.space, None, finite=place)
            if (others := held.basis.divergence) is not None and others.directions[place].any():
                return [*limits]
            model = replace(maximiser.rows_of(held), barrier=model.barrier)
            open_side = int(divergence.direction[place] > 0)
            scale = max(self._scale(model, place), abs(estimate) / 100)
            refit = maximiser(_holding(model, place, estimate, scale), self._start(model))
        else:
            scale = se if se > 0 else self._scale(model, place)
        if not refit.is_reached:
            return [math.nan, math.nan]
        path = _Path(maximiser, model, place, scale, refit, self.barriers_cost)
        lower, upper = (limit if side == open_side else path.end(limit, quantile) for side, limit in enumerate(limits))
        is_elsewhere = estimate < lower - scale / 100 or estimate > upper + scale / 100  # It found another maximum.
        return [math.nan, math.nan] if is_elsewhere else [lower, upper]

    def _scale(self, model: Model, place: int) -> float:
        """A change that moves the latent means, or a correlation, by a tenth."""
        if (k := self.space.n_coefficients) > place:
            return float(model.basis.to_user.squared_row_lengths()[place].sqrt()) / 10
        if isinstance(self.space, EffectSpace) and place >= k + self.space.residual.n_theta:
            slopes = slopes_of(self.space.quantities, self.space.pack(self.space.off_zero(self.estimate)))[place, k:]
            return float(slopes.norm().clamp(max=math.inf if self.space.range_of(place - k)[1] > 1 else 1)) / 10 or 0.1
        return min(1.0, 0.1 / max(float(model.space.sensitivities(self._start(model))[place - k]), 1e-300))


@dataclass(frozen=True)
class _Path:
    """One parameter's profile, from its maximum outward."""

    maximiser: Maximiser
    model: Model
    place: int
    scale: float
    refit: Refit
    barriers_cost: float

    def end(self, limit: float, quantile: float) -> float:
        """The end of the interval on the side of `limit`, which is one end of the parameter's range."""
        centre = self._value(self.refit)
        side = math.copysign(1, limit - centre)
        room = abs(limit - centre) * (1 - 1e-4)
        if room < self.scale / 1000:
            return limit
        # The distances from the centre of the furthest trial inside the interval, and of the nearest beyond it.
        inside, beyond, start = 0.0, None, self.refit.current.parameters
        distance = min(quantile * self.scale, room)
        last = (0.0, 0.0)
        is_sure = False
        for _ in range(MAX_TRIALS):
            found = self._maximum_at(centre + side * distance, min(self.scale, distance), start)
            reached = side * (self._value(found) - centre)
            root = math.sqrt(2 * max(0.0, self._height(self.refit) - self._height(found)))
            secant = reached + (quantile - root) * (reached - last[0]) / (root - last[1] or math.nan)
            if abs(root - quantile) < NEAR_QUANTILE and found.is_reached:
                return centre + side * (secant if abs(secant - reached) < abs(reached - last[0]) else reached)
            if root > quantile or (reached < 0.9 * distance and not found.is_reached):
                beyond, is_sure = distance, found.is_reached  # Short of a maximum, r is too large.
            elif distance >= min(room, ENDLESS * self.scale):
                return limit
            else:
                inside, start = reached, found.current.parameters
            last = reached, root
            if beyond is None:
                distance = min(secant if reached < secant < 3 * reached else 3 * distance, room)
            elif beyond - inside < min(self.scale, beyond) / 1000:
                return centre + side * inside if is_sure else math.nan
            else:
                distance = secant if inside < secant < beyond else (inside + beyond) / 2
        return math.nan

    def _maximum_at(self, value: float, scale: float, start: Parameters) -> Refit:
        """The maximum with the parameter held at this value.

        If the search sticks at a singular sigma, it starts again from well inside, with barriers that shrink.
        """
        model = _holding(self.model, self.place, value, scale)
        start = model.space.off_zero(start) if isinstance(model.space, EffectSpace) else start
        if (found := self.maximiser(model, start)).is_reached or not model.barrier:
            return found
        start = model.toward_independence(start, 1 / 2)
        for barrier in EASING_BARRIERS:
            start = self.maximiser(
                replace(model, barrier=max(model.barrier, barrier / model.unit)), start
            ).current.parameters
        return self.maximiser(model, start)

    def _value(self, refit: Refit) -> float:
        return float(_quantities(self.model.space, self.model.users_values(refit.current.parameters))[self.place])

    def _height(self, found: Refit) -> float:
        """The profile's value: without the penalty, and with the barrier's cost added back while sigma is at the
        boundary.

        With particles the barrier stays in a location's profile, which it steadies. It would tilt that of theta.
        """
        point, least = found.current.parameters, self.model.space.least_eigenvalue
        has_barrier = self.place < self.model.basis.to_user.shape[0] and not found.current.is_exact
        prior = replace(self.model, barrier=self.model.barrier * has_barrier).log_prior(point)
        is_against = self.barriers_cost and least(point) < 10 * least(self.refit.current.parameters)
        return (found.current.loglik + prior + found.gain) * self.model.unit + self.barriers_cost * bool(is_against)


def _holding(model: Model, place: int, value: float, scale: float) -> Model:
    """The model with a penalty that holds one quantity at this value."""
    like = model.observations.weights
    quantities = model.space.quantities if isinstance(model.space, EffectSpace) else None
    stiffness = like.new_tensor([(STIFFNESS if quantities is None else CURVED_STIFFNESS) / scale**2 / model.unit])
    return replace(
        model,
        penalty=Penalty(like.new_tensor([place], dtype=torch.long), like.new_tensor([value]), stiffness, quantities),
    )


def _quantities(space: ParameterSpace, coordinates: Tensor) -> Tensor:
    """The quantities that have profiles."""
    return space.quantities(coordinates) if isinstance(space, EffectSpace) else coordinates
