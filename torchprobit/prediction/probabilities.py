"""The probabilities of events."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchprobit.inference.exact import exact_log_prob, has_quadrature, is_linear, log_prob_given_points
from torchprobit.model import Observations, Parameters, Target
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.prediction.boxes import Boxes
from torchprobit.prediction.events import Event
from torchprobit.prediction.expectations import replicated
from torchprobit.prediction.groups import by_member
from torchprobit.prediction.rows import Rows
from torchprobit.prediction.support import bounded, defined, possible, supported
from torchprobit.samplers import GHK, Factors, factors
from torchprobit.samplers.base import row_blocks
from torchprobit.samplers.independent import draw_untruncated
from torchprobit.truncated.operators import log_prob_and_error

#: Counting outcomes in particles averages a step function, which is noisier than a box's probability. So it takes this
#: many times the particles.
COUNTING_ROUNDS = 16


@default_modes()
def probabilities(
    rows: Rows,
    parameters: Parameters,
    events: Mapping[str, Event],
    given: Event,
    n_particles: int,
    generator: torch.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities `[N, events]` given a condition, and their Monte Carlo errors; NaN where not defined."""
    condition, condition_error = _probability(rows, parameters, given, n_particles, generator)
    values, errors = [], []
    for event in events.values():
        joint = condition
        error = condition_error
        is_defined = defined(rows, event, given) & supported(rows, event & given, given)
        if is_defined.any():
            joint, error = _probability(rows, parameters, event & given, n_particles, generator)
        ratio = (joint / condition).where(is_defined & (condition > 0), torch.nan)
        ratio = ratio if event.mean else ratio.clamp(0, 1)
        values.append(ratio)
        errors.append(error.hypot(ratio * condition_error) / condition)
    return torch.stack(values, 1).numpy(), torch.stack(errors, 1).numpy()


@default_modes()
def observed_probabilities(
    rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The probability `[N, 1]` of each unit's observed responses, or of its group's, and the Monte Carlo error.

    Where a response is observed exactly, it is a density.
    """

    def of_groups(groups: Observations, is_member: Tensor) -> Tensor:
        found = torch.stack(log_prob_of(groups.target(parameters), n_particles, generator), dim=1)
        found[:, 0] += groups._log_jacobian(parameters)
        return found[:, None].expand(*is_member.shape, 2)

    log_prob, error = by_member(of_groups, rows.in_groups(rows.observed_codes()))[:, 0].T
    chances = log_prob.exp().where(on_host(rows.is_estimable()), torch.nan)
    return chances[:, None].numpy(), (chances * error)[:, None].numpy()


def _probability(
    rows: Rows, parameters: Parameters, event: Event, n_particles: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    total, variance = parameters.beta.new_zeros(2, len(rows))
    if any(spans for _, _, spans in event.boxes(rows)):
        boxes = Boxes([rows], event, parameters)

        def estimate(count: int) -> Tensor:
            blocks = torch.arange(len(rows), device="cpu").split(boxes.rows_per_block(count))
            return torch.cat([boxes.probability(block, parameters, count, generator)[0] for block in blocks])

        return replicated(estimate, n_particles, generator)
    for sign, codes, _ in event.boxes(rows):
        if np.isnan(codes).all() and not event.least:
            total += sign
            continue
        target = rows.observations(codes).target(parameters)
        if event.least:
            edges = rows.observations(np.nan_to_num(codes)).target(parameters)
            value, error = _counted(
                target, edges.upper.where(edges.upper.isfinite(), edges.lower), event.least, n_particles, generator
            )
        else:
            log_prob, log_error = log_prob_of(bounded(target, rows, codes), n_particles, generator)
            value = log_prob.exp() * possible(rows, codes)
            error = value * log_error
        total += sign * value
        variance += error.square()
    return total, variance.sqrt()


def log_prob_of(target: Target, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Each box's log probability `[N]` and its error. A coordinate that is observed exactly contributes its
    standardised density.
    """
    return log_prob_given_points(target, partial(_log_prob_of_box, n_particles=n_particles, generator=generator))


def _log_prob_of_box(target: Target, n_particles: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    if factors.suits(target):
        return factors.log_prob_and_error(target, n_particles, generator)
    if not has_quadrature(target):
        return log_prob_and_error(target, n_particles, generator)
    log_prob = exact_log_prob(target)
    return log_prob, torch.zeros_like(log_prob)


def _counted(
    target: Target, edges: Tensor, least: int, n_particles: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The probability `[N]` that z is in the box and above `least` of the edges `[N, p]`, and its error."""
    rounds = target.mean.new_empty(COUNTING_ROUNDS, len(target))
    sampler = Factors() if factors.suits(target) else GHK()
    is_open = is_linear(target) and not (target.lower.isfinite() | target.upper.isfinite()).any()
    for block in row_blocks(Factors() if is_open else sampler, target, n_particles):
        for estimate in rounds:
            if is_open:  # Direct draws cost only as much as the group is large.
                points = draw_untruncated(target[block], n_particles, generator)
                estimate[block] = ((points > edges[block, :, None]).sum(1) >= least).double().mean(1)
                continue
            particles, _ = sampler(target[block].to(PARTICLE_DTYPE), n_particles, generator)
            assert particles.log_prob is not None
            enough = (particles.values > edges[block, None].to(PARTICLE_DTYPE)).sum(2) >= least
            estimate[block] = particles.log_prob.exp() * (particles.log_weights.exp() * enough).sum(1)
    # A count of none shows no spread, but leaves the probability open to about one particle's worth.
    return rounds.mean(0), (rounds.var(0) / COUNTING_ROUNDS + 1 / math.pow(COUNTING_ROUNDS * n_particles, 2)).sqrt()
