"""The probabilities of each response's categories, either marginal or given the row's other responses."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprobit.data.coding import Coding
from torchprobit.errors import ProbitError
from torchprobit.inference import exact
from torchprobit.model import Observations, Parameters, Target
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.normal import cdf, log_interval_mass
from torchprobit.prediction.groups import MOST_IN_TURN, by_member, with_one_changed
from torchprobit.prediction.probabilities import log_prob_of
from torchprobit.prediction.rows import Rows
from torchprobit.prediction.support import possible
from torchprobit.samplers import factors
from torchprobit.samplers.factors import ERROR_SETS, Cells, factor_blocks, weighted_factors

#: Leaving out one response is done by reweighting the factors' particles. If the posterior variance of that response's
#: linear predictor exceeds this, the weights would be too uneven, and the factors are drawn again without it.
MOST_VARIANCE = 0.25
#: With more outcomes than this, the factors' posterior is so nearly normal that the particles are reduced in
#: proportion.
FULL_PARTICLES_UP_TO = 64


def are_univariate(coding: Coding) -> bool:
    """Whether each response's marginal probability is that of an interval of one normal coordinate."""
    spec = coding.specification
    return spec.response != "multinomial" and spec.dof is None and not set(coding.columns) & set(coding.inputs)


def alone(rows: Rows, parameters: Parameters) -> np.ndarray:
    """The exact marginal probabilities `[N, marginals]`, if `are_univariate` holds."""
    found = np.empty((len(rows), len(rows.coding.marginals())))
    for columns, responses, target in _by_category(rows, parameters):
        edges = ((edge - target.mean) / target.deviations for edge in (target.lower, target.upper))
        found[:, columns] = np.where(rows.present, log_interval_mass(*edges).exp(), np.nan)[:, responses]
    return found


@default_modes()
def given_the_others(
    rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each category's probability `[N, marginals]` given the row's other responses, and the Monte Carlo errors."""
    if not rows.coding.marginals():
        return np.empty((len(rows), 0)), np.empty((len(rows), 0))
    codes = rows.observed_codes()
    target = rows.observations(codes).target(parameters)
    responses = [i for i, _ in rows.coding.marginals().values()]
    is_plain = are_univariate(rows.coding) and not rows.coding.measures
    if is_plain and factors.suits(target):
        found = _by_factors(rows, parameters, target, n_particles, generator)
    elif rows.coding.random and not are_univariate(rows.coding):
        raise ProbitError(
            "With random effects, `observed` cannot be given for a choice, or if an outcome is a covariate."
        )
    elif rows.in_groups(codes).groups is not None or (is_plain and exact.is_linear(target)):
        found = _by_members(rows, parameters, n_particles, generator)
    else:
        found = _by_boxes(rows, parameters, n_particles, generator)
    is_defined = rows.present[:, responses] & rows.is_estimable()[:, None]
    return np.where(is_defined, found[0], np.nan), np.where(is_defined, found[1], np.nan)


def _by_category(rows: Rows, parameters: Parameters) -> Iterator[tuple[np.ndarray, np.ndarray, Target]]:
    """For each code: its columns among the marginals, their responses, and the boxes in which all have that code."""
    responses, codes = np.array([*rows.coding.marginals().values()], dtype=int).reshape(-1, 2).T
    for code in np.unique(codes):
        columns = np.flatnonzero(codes == code)
        yield columns, responses[columns], rows.observations(_last_codes(rows).clip(max=code)).target(parameters)


def _last_codes(rows: Rows) -> np.ndarray:
    """Each response's highest code `[q]`, with NaN for a measured response."""
    return np.array([len(categories) - 1 if len(categories) else np.nan for categories in rows.coding.responses])


def _by_members(rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator) -> Tensor:
    """Probabilities and errors `[2, N, marginals]`, where rows are in groups or the structure has a quadrature."""
    last = _last_codes(rows)
    categories = [rows.in_groups(last.clip(max=code)) for code in range(int(np.nanmax(last)) + 1)]

    def answer(observed: Observations, *others: Any) -> Tensor:
        *wanted, is_member = others
        target = observed.target(parameters)
        boxes = [each.target(parameters) for each in wanted]
        if not exact.is_linear(target):
            never = torch.stack([target.mean[:, 0] - math.inf, target.mean[:, 0] * 0])
            parts = [
                [
                    torch.stack(log_prob_of(with_one_changed(target, box, i), n_particles, generator))
                    if code <= last[i % len(last)]
                    else never
                    for code, box in enumerate(boxes)
                ]
                for i in range(is_member.shape[1])
            ]
            return torch.stack([_shares(each) for each in parts]).permute(3, 0, 1, 2)
        found = exact.given_the_others(target, boxes, is_member if rows.layout is None else on_host(rows.present))
        return torch.stack([found, found * 0]).permute(2, 3, 0, 1)

    responses, codes = on_host(np.array([*rows.coding.marginals().values()])).T
    return by_member(answer, rows.in_groups(rows.observed_codes()), *categories, most=MOST_IN_TURN).movedim(2, 0)[
        :, :, responses, codes
    ]


def _shares(parts: list[Tensor]) -> Tensor:
    """Normalise the categories' log probabilities and errors, `[2, N]` each, to probabilities and errors
    `[2, C, N]`.
    """
    log_probs, errors = torch.stack(parts, dim=1)
    shares = log_probs.softmax(0)
    moves = (shares * errors).square()
    return torch.stack([shares, (moves * (1 - 2 * shares) + shares.square() * moves.sum(0)).clamp(min=0).sqrt()])


def _by_boxes(rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator) -> Tensor:
    """Probabilities and errors `[2, N, marginals]`, from the whole row's probability with each category in turn."""
    by_response = []
    for i, categories in enumerate(rows.coding.responses):
        parts = []
        for code in range(len(categories)):
            codes, changed = rows.observed_codes(), rows
            codes[:, i] = code
            if categories.name in rows.coding.columns and categories.name in rows.coding.inputs:
                changed = rows.with_columns({categories.name: categories.as_covariate(codes[:, i])})
            log_prob, error = log_prob_of(changed.observations(codes).target(parameters), n_particles, generator)
            log_prob = log_prob.where(possible(rows, codes[0]), -math.inf).where(
                on_host(changed.is_estimable()), math.nan
            )
            parts.append(torch.stack([log_prob, error]))
        by_response.append(_shares(parts) if parts else torch.empty(0))
    return torch.stack([by_response[i][:, code] for i, code in rows.coding.marginals().values()], dim=2)


def _by_factors(
    rows: Rows, parameters: Parameters, target: Target, n_particles: int, generator: torch.Generator
) -> Tensor:
    """Probabilities and errors `[2, N, marginals]`, as means over the factors with weights that leave out the response
    in question.
    """
    n_rows, p = target.mean.shape
    categories = [*_by_category(rows, parameters)]
    count = max(64, n_particles >> max(0, math.ceil(math.log2(p / FULL_PARTICLES_UP_TO))))
    found = target.mean.new_empty(2, len(categories), n_rows, p)
    for block in factor_blocks(target, count):
        cells = Cells.of(target[block])
        wanted = [Cells.of(category[block]) for _, _, category in categories]
        drawn, log_weights = weighted_factors(cells, count, generator, ERROR_SETS)
        for part in cells.parts(count):
            others = log_weights[part, None] - log_interval_mass(
                *cells[part].intervals(cells[part].standardised(drawn[part]))
            )
            for place, category in enumerate(wanted):
                lower, upper = category[part].intervals(category[part].standardised(drawn[part]))
                found[:, place, block][:, part] = _mean(cdf(upper) - cdf(lower), others)
        variances = (cells.slopes @ cells.approximation().root).square().sum(2)
        for row, outcome in (
            pairs.T for pairs in ((variances > MOST_VARIANCE) & cells.signs.any(2)).nonzero().split(len(drawn))
        ):
            if not len(row):
                continue
            without = cells[row]
            each = torch.arange(len(row), device=row.device)
            without.signs[each, outcome] = 0
            again, its_weights = weighted_factors(without, count, generator, ERROR_SETS)
            index = (cells.slopes[outcome, None] @ again)[:, :, None]
            for place, category in enumerate(wanted):
                one = Cells(category.edges[row, outcome, None], category.signs[row, outcome, None], category.slopes)
                lower, upper = one.intervals(one.edges[..., None] - index)
                found[:, place, block][:, row, outcome] = _mean(cdf(upper) - cdf(lower), its_weights[:, None])[..., 0]
    table = found.new_empty(2, n_rows, len(rows.coding.marginals()))
    for place, (columns, responses, _) in enumerate(categories):
        table[..., on_host(columns)] = found[:, place][..., on_host(responses)]
    return table


def _mean(values: Tensor, log_weights: Tensor) -> Tensor:
    """The weighted mean over the last dimension, and its error from the independent sets of particles; `[2, ...]`."""
    shares = log_weights.log_softmax(-1).clamp_(min=-60).exp_()
    sums, masses = (part.unflatten(-1, (ERROR_SETS, -1)).sum(-1) for part in (values * shares, shares))
    mean = sums.sum(-1, keepdim=True)
    error = (sums - mean * masses).norm(dim=-1) * math.sqrt(ERROR_SETS / (ERROR_SETS - 1))
    return torch.stack([mean[..., 0].clamp(0, 1), error]).double()
