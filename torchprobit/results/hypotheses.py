"""Likelihood ratio and Wald tests."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from scipy.linalg import null_space
from scipy.optimize import linear_sum_assignment

from torchprobit.errors import BoundaryWarning, CollinearWarning, NotConvergedWarning, ProbitError, unknown
from torchprobit.model.problem import coefficient_name
from torchprobit.model.structures import MOST_DENSE
from torchprobit.results.estimates import Estimates
from torchprobit.results.statistics import ChiSquared, wald

#: Dropped collinear columns leave some directions undetermined. A hypothesis can be tested if its weights cancel along
#: each of those, to this relative tolerance for rounding.
LEAK = 1e-6


def wald_test(result: Estimates, hypotheses: str | Sequence[str]) -> ChiSquared:
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if not isinstance(texts, Iterable) or not all(isinstance(text, str) for text in texts):
        raise ProbitError("A hypothesis is text, such as `y1: age = y2: age`, or a list of such.")
    parts = [part for text in texts for part in text.split(";") if part.strip()]
    if not parts:
        raise ProbitError("The hypothesis is empty.")
    if result._fitted is None and any(isinstance(warning, CollinearWarning) for warning in result.warnings):
        warnings.warn(
            CollinearWarning("A result.json alone cannot tell whether dropped columns spoil this test."), stacklevel=3
        )
    rows = np.vstack([_testable(result, part.strip()) for part in parts])
    matrix, values = rows[:, :-1], rows[:, -1]
    if np.isnan(rows).any():
        cause = "it is about coefficients that the fit cannot tell from dropped collinear ones"
        warnings.warn(CollinearWarning(f"The test is NaN: {cause}."), stacklevel=3)
        return ChiSquared("wald", math.nan, len(rows))
    return wald(matrix @ result.params.to_numpy() - values, result._spread().of(matrix))


def _testable(result: Estimates, text: str) -> np.ndarray:
    """The rows of `_constraints`, with NaN for those that collinearity leaves undetermined.

    For a whole term, only the part of it that is determined is tested.
    """
    plain = text.replace(" ", "").replace("`", "")

    def is_of_term(name: str) -> bool:
        """Whether the text names this column in full, or without its last level, or without any."""
        return plain in (re.sub(r"\[[^]]*\]", "", name), re.sub(r"\[[^]]*\]$", "", name), name)

    dropped, directions = _open_directions(result)
    if not (places := [i for i, (_, term) in enumerate(result.terms) if is_of_term(term.replace(" ", ""))]):
        rows = _constraints(result, text)
        is_open = np.abs(rows[:, :-1] @ directions) > LEAK * (np.abs(rows[:, :-1]) @ np.abs(directions))
        return np.where(is_open.any(1, keepdims=True), np.nan, rows)
    rows = (np.array(places)[:, None] == np.arange(len(result.params) + 1)).astype(float)
    # A dropped column of the term itself is zero under the hypothesis, so only another term's can stand in for it.
    others = directions[places][:, [not is_of_term(term.replace(" ", "")) for term in dropped]]
    rows = null_space(others.T).T @ rows if others.any() else rows
    return rows if len(rows) else np.full((1, rows.shape[1]), np.nan)


def _open_directions(result: Estimates) -> tuple[list[str], np.ndarray]:
    """The r dropped terms, and how the D parameters would change `[D, r]` if each had a coefficient of 1."""
    dropped = list[str]()
    directions = [np.zeros((len(result.params), 0))]
    n_thresholds = result._sigma.n_thresholds if result._sigma else 0
    terms = result.terms[: len(result.terms) - result._n_scales]
    for outcome, aliases in (result._fitted.coded.coding.aliases if result._fitted else {}).items():
        relations = dict(zip(aliases.columns, aliases.relations, strict=True))
        direction = np.zeros((len(result.params), len(aliases.dropped)))
        for place, (owner, term) in enumerate(terms):
            if result.response == "multinomial":
                direction[place] = relations.get(coefficient_name(owner, term), 0)
            elif owner in (outcome, None):
                is_threshold = "Intercept" in relations and place >= len(terms) - n_thresholds
                direction[place] = -relations["Intercept"] if is_threshold else relations.get(term, 0)
        dropped += [name.split(": ")[-1] if result.response == "multinomial" else name for name in aliases.dropped]
        directions.append(direction)
    return dropped, np.hstack(directions)


def _constraints(result: Estimates, text: str) -> np.ndarray:
    """A hypothesis as linear constraints `[n, D + 1]`: each row has its weights on the parameters, then the value of
    their sum.
    """
    names = [name.replace(" ", "") for name in result.params.index]
    plain = text.replace(" ", "").replace("`", "")
    # The names hold colons and brackets, which the parser would take for operators.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    sides = re.sub(rf"(?<![\w.])(?:{known})(?![\w:\[])", lambda name: f"`_{names.index(name[0])}`", plain).split("=")
    if re.search(r"[^\d.+\-*/()eE]", re.sub(r"`_\d+`", "", "".join(sides))):
        raise unknown("parameter in", text, result.params.index)
    # The parser takes neither exponents nor a sign straight after the equals.
    sides = [
        re.sub(r"(?:\d+\.?\d*|\.\d+)[eE][+-]?\d+", lambda number: f"{Decimal(number[0]):f}", side) for side in sides
    ]
    equations = [f"({left}) = ({right})" for left, right in pairwise(sides)] or sides
    try:
        parsed = LinearConstraints.from_spec(", ".join(equations), [f"_{i}" for i in range(len(names))])
    except (FormulaicError, KeyError, RuntimeError, SyntaxError, ValueError, ZeroDivisionError) as error:
        raise ProbitError(f"{text!r} is not a linear hypothesis such as `y1: age = y2: age`.") from error
    return np.column_stack([parsed.constraint_matrix, parsed.constraint_values])


def _same_responses(one: Estimates, other: Estimates) -> bool:
    """Whether two fits have the same count in each category. If either lacks its table, whether they have the same
    outcomes.
    """
    if one._fitted is None or other._fitted is None or one._fitted.origin or other._fitted.origin:
        return set(one._outcomes) == set(other._outcomes)
    first, second = one._fitted.category_counts(), other._fitted.category_counts()
    return first.keys() == second.keys() and all(math.isclose(first[key], second[key]) for key in first)


def _n_factors(result: Estimates) -> int:
    if result._sigma and result._sigma.has_pattern:
        return len(result._sigma.record["settings"]["factors"])
    return result._loadings.values.shape[1] if result._loadings else 0


def _items(result: Estimates) -> list[set[str]]:
    """For each named factor, the outcomes that may load on it."""
    if not (result._sigma and result._sigma.has_pattern):
        return []
    factors, fixed = (result._sigma.record["settings"][key] for key in ("factors", "fixed"))
    return [{item for item in items if fixed.get(f"loading[{item}, {name}]") != 0} for name, items in factors.items()]


def _require_nested_covariances(small: Estimates, large: Estimates) -> None:
    """Refuse two fits whose factors or levels show that neither covariance is a special case of the other."""
    inner, outer = (
        each._sigma.record.get("levels", {}).get("column") if each._sigma else None for each in (small, large)
    )
    if inner and inner != outer:
        table = large._fitted.table if large._fitted else pd.DataFrame()
        if not ({inner, outer} <= set(table) and table.groupby(outer, observed=True)[inner].nunique().max() == 1):
            raise ProbitError(
                f"The fits are not nested: only the smaller has a covariance for each {inner}. Compare aic or bic."
            )
    if not (patterns := _items(large)) or not _n_factors(small):
        return
    if _n_factors(small) != len(patterns):
        message = "With another number of factors the smaller model is at a boundary, if it is nested at all."
        warnings.warn(BoundaryWarning(f"{message} The p-value is only a guide. Compare aic or bic."), stacklevel=4)
    # A fuller pattern can be rotated into any other.
    elif min(map(len, patterns)) <= len(large._outcomes) - len(patterns):
        fits = np.array([[items <= other for other in patterns] for items in _items(small)] or [[False]])
        if not fits[linear_sum_assignment(fits, maximize=True)].all():
            raise ProbitError(
                "The fits are not nested: the smaller has a loading that the other lacks. Compare aic or bic."
            )


def lr_test(one: Estimates, other: Estimates) -> ChiSquared:
    if not isinstance(other, type(one)):
        raise ProbitError(f"lr_test takes another Result, not {type(other).__name__}.")
    small, large = sorted((one, other), key=lambda result: result._n_free)
    if small.nobs != large.nobs or not _same_responses(small, large):
        raise ProbitError(
            f"Nested fits have the same rows and outcomes, but these differ: {small.nobs:,} rows of "
            f"{', '.join(small._outcomes[:MOST_DENSE])}, and {large.nobs:,} of "
            f"{', '.join(large._outcomes[:MOST_DENSE])}. Their values and kinds must be the same too."
        )
    if small.prior or large.prior:
        raise ProbitError("A likelihood ratio test is not valid with a prior. Use wald_test.")
    if any(result._assumptions.sampling_weights or result._assumptions.clusters for result in (small, large)):
        raise ProbitError("A likelihood ratio test is not valid with sampling weights or clusters. Use wald_test.")
    if small._n_free == large._n_free or small._assumptions.dof != large._assumptions.dof:
        raise ProbitError("The fits are not nested: neither is the other with fewer parameters. Compare aic or bic.")
    if large._loadings and _n_factors(small) != _n_factors(large):
        raise ProbitError(
            "A likelihood ratio test of how many factors there are is not chi-squared. Compare aic or bic."
        )
    _require_nested_covariances(small, large)
    if large.llf < small.llf - 4 * math.hypot(small.llf_mc_se, large.llf_mc_se) - 0.01:
        raise ProbitError("The larger model fits worse, so the fits are not nested or it has not converged.")
    if any(isinstance(warning, NotConvergedWarning) for result in (small, large) for warning in result.warnings):
        warnings.warn(NotConvergedWarning("A fit is short of its maximum, so this test may be off."), stacklevel=3)
    one_sided = bool(large.independence and large.independence.one_sided) and len(small.params) == len(small.terms)
    one_sided |= len(large._deviations_of_effects) > len(small._deviations_of_effects)
    statistic = max(0.0, 2 * (large.llf - small.llf))
    return ChiSquared("likelihood_ratio", statistic, large._n_free - small._n_free, one_sided)
