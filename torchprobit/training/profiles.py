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
from torchprobit.model.prior import WeakPrior
from torchprobit.model.pull import Pull
from torchprobit.model.space import NEARLY_SINGULAR, ParameterSpace
from torchprobit.numerics.derivatives import slopes_of
from torchprobit.samplers import Sampler
from torchprobit.training.boundary import OFF_THE_BOUNDARY
from torchprobit.training.particles import particles_for
from torchprobit.training.refitting import Climber, Summit

#: It lets a maximum slide along a singular boundary, and moves an end by about a thousandth of a standard error.
BARRIER = 2e-3
#: Particles fail closer to that boundary than this one lets sigma come. It moves an end by up to a tenth of one.
NOISY_BARRIER = 0.2
EASING_BARRIERS = 1.0, 0.05
#: Outcomes that repeat each other press so hard that the barrier is raised, until sigma keeps this eigenvalue.
LEAST_EIGENVALUE, MOST_RAISES = 1e-6, 6
#: The Monte Carlo error that an end aims at, in standard errors, and the range of particles for it.
PRECISION, FEWEST_PARTICLES, MOST_PARTICLES = 0.02, 64, 4096
#: Over the square of the parameter's scale, or of its move if that is less. It then misses its target by a share of
#: that length which is about 4 / STIFFNESS.
STIFFNESS = 1e4
#: For a function of several parameters, whose valley is curved. Steps can follow that only if it is wide.
CURVED_STIFFNESS = 300
#: The search ends by interpolation when r is this near the quantile.
NEAR_QUANTILE = 0.02
#: A parameter that may go so many times its scale has no limit.
ENDLESS, MAX_TRIALS = 1e4, 40


@dataclass(frozen=True)
class Profiles:
    """Of a fit whose `estimate` is in the user's `space`."""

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
    def ascent(self) -> tuple[Climber, Model, Summit]:
        """To the maximum itself, with the least barrier that keeps sigma from singular, and enough particles."""
        climber, barrier = Climber(self.integrator, FEWEST_PARTICLES, self.seed), 0.0
        if self.prior is None and self.space.n_theta and self.integrator.coordinates.are_the_models:
            barrier = NOISY_BARRIER if self._is_thin and not self.integrator.is_exact else BARRIER
        model = replace(climber.rows_of(self.model), barrier=barrier / self.model.unit)
        summit = climber(model, self._start(model))
        for _ in range(MOST_RAISES if barrier else 0):
            if summit.is_reached and model.space.least_eigenvalue(summit.here.parameters) > LEAST_EIGENVALUE:
                break
            summit = climber(model := replace(model, barrier=model.barrier * 5), self._start(model))
        while summit.error > PRECISION and climber.n_particles < MOST_PARTICLES:
            n_particles = particles_for(PRECISION, summit.error, climber.n_particles, MOST_PARTICLES)
            summit = (climber := replace(climber, n_particles=n_particles))(model, summit.here.parameters)
        return climber, model, summit

    @cached_property
    def barriers_cost(self) -> float:
        """In log-likelihood, at the maximum of an exact fit."""
        _, model, summit = self.ascent
        if not (model.barrier and self.integrator.is_exact):
            return 0.0
        at_estimate = evaluate(model, model.basis.working(self.estimate), self.integrator()).loglik
        return max(0.0, at_estimate - summit.here.loglik) * model.unit

    @cached_property
    def _is_thin(self) -> bool:
        return bool(self.space.n_theta) and self.space.least_eigenvalue(self.estimate) < NEARLY_SINGULAR

    def _start(self, model: Model) -> Parameters:
        point = model.basis.working(self.estimate)
        return model.toward_independence(point, OFF_THE_BOUNDARY) if self._is_thin else point

    def interval(self, place: int, quantile: float, se: float) -> list[float]:
        """For one of the user's coordinates. `se` is NaN if it has none; an end is, if a maximum was not found."""
        (climber, model, summit), divergence, k = self.ascent, self.model.basis.divergence, self.space.n_coefficients
        least = 0.0 if place >= k - self.space.n_scales else -math.inf
        limits = (least, math.inf) if place < k else self.space.range_of(place - k)
        estimate, open_side = float(_quantities(self.space, self.space.pack(self.estimate))[place]), None
        if divergence is not None and place < k and divergence.directions[place].any():
            # Held at a finite value, it keeps some rows from being predicted perfectly, unless others can do that too.
            held = Model.of(self.observations, self.space, None, finite=place)
            if (others := held.basis.divergence) is not None and others.directions[place].any():
                return [*limits]
            model, open_side = (
                replace(climber.rows_of(held), barrier=model.barrier),
                int(divergence.direction[place] > 0),
            )
            scale = max(self._scale(model, place), abs(estimate) / 100)
            summit = climber(_holding(model, place, estimate, scale), self._start(model))
        else:
            scale = se if se > 0 else self._scale(model, place)
        if not summit.is_reached:
            return [math.nan, math.nan]
        path = _Path(climber, model, place, scale, summit, self.barriers_cost)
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
    """One parameter's profile, from its `summit` outward."""

    climber: Climber
    model: Model
    place: int
    scale: float
    summit: Summit
    barriers_cost: float

    def end(self, limit: float, quantile: float) -> float:
        """On the side of the limit of its range."""
        centre = self._value(self.summit)
        side, room = math.copysign(1, limit - centre), abs(limit - centre) * (1 - 1e-4)
        if room < self.scale / 1000:
            return limit
        # The distances from the centre of the furthest trial inside the interval, and of the nearest beyond it.
        inside, beyond, start = 0.0, None, self.summit.here.parameters
        distance, last, is_sure = min(quantile * self.scale, room), (0.0, 0.0), False
        for _ in range(MAX_TRIALS):
            found = self._maximum_at(centre + side * distance, min(self.scale, distance), start)
            reached = side * (self._value(found) - centre)
            root = math.sqrt(2 * max(0.0, self._height(self.summit) - self._height(found)))
            secant = reached + (quantile - root) * (reached - last[0]) / (root - last[1] or math.nan)
            if abs(root - quantile) < NEAR_QUANTILE and found.is_reached:
                return centre + side * (secant if abs(secant - reached) < abs(reached - last[0]) else reached)
            if root > quantile or (reached < 0.9 * distance and not found.is_reached):
                beyond, is_sure = distance, found.is_reached  # Short of a maximum, r is too large.
            elif distance >= min(room, ENDLESS * self.scale):
                return limit
            else:
                inside, start = reached, found.here.parameters
            last = reached, root
            if beyond is None:
                distance = min(secant if reached < secant < 3 * reached else 3 * distance, room)
            elif beyond - inside < min(self.scale, beyond) / 1000:
                return centre + side * inside if is_sure else math.nan
            else:
                distance = secant if inside < secant < beyond else (inside + beyond) / 2
        return math.nan

    def _maximum_at(self, value: float, scale: float, start: Parameters) -> Summit:
        """If the pull jams sigma against singularity, it is eased there from well inside, by barriers that shrink."""
        model = _holding(self.model, self.place, value, scale)
        start = model.space.off_zero(start) if isinstance(model.space, EffectSpace) else start
        if (found := self.climber(model, start)).is_reached or not model.barrier:
            return found
        start = model.toward_independence(start, 1 / 2)
        for barrier in EASING_BARRIERS:
            start = self.climber(
                replace(model, barrier=max(model.barrier, barrier / model.unit)), start
            ).here.parameters
        return self.climber(model, start)

    def _value(self, summit: Summit) -> float:
        return float(_quantities(self.model.space, self.model.users_values(summit.here.parameters))[self.place])

    def _height(self, found: Summit) -> float:
        """Without the pull, and with what the barrier costs put back for as long as sigma stays against it.

        With particles the barrier stays in a location's profile, which it steadies. It would tilt that of theta.
        """
        point, least = found.here.parameters, self.model.space.least_eigenvalue
        has_barrier = self.place < self.model.basis.to_user.shape[0] and not found.here.is_exact
        prior = replace(self.model, barrier=self.model.barrier * has_barrier).log_prior(point)
        is_against = self.barriers_cost and least(point) < 10 * least(self.summit.here.parameters)
        return (found.here.loglik + prior + found.gain) * self.model.unit + self.barriers_cost * bool(is_against)


def _holding(model: Model, place: int, value: float, scale: float) -> Model:
    like = model.observations.weights
    quantities = model.space.quantities if isinstance(model.space, EffectSpace) else None
    stiffness = like.new_tensor([(STIFFNESS if quantities is None else CURVED_STIFFNESS) / scale**2 / model.unit])
    return replace(
        model, pull=Pull(like.new_tensor([place], dtype=torch.long), like.new_tensor([value]), stiffness, quantities)
    )


def _quantities(space: ParameterSpace, coordinates: Tensor) -> Tensor:
    """Those that have profiles."""
    return space.quantities(coordinates) if isinstance(space, EffectSpace) else coordinates
