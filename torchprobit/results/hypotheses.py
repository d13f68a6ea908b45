"""Likelihood ratio and Wald tests."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import pairwise

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from torchprobit.errors import NotConvergedWarning, ProbitError, unknown
from torchprobit.model.structures import MOST_DENSE
from torchprobit.results.estimates import Estimates
from torchprobit.results.statistics import ChiSquared, wald


def wald_test(result: Estimates, hypotheses: str | Sequence[str]) -> ChiSquared:
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if not isinstance(texts, Iterable) or not all(isinstance(text, str) for text in texts):
        raise ProbitError("A hypothesis is text, such as `y1: age = y2: age`, or a list of such.")
    parts = [part for text in texts for part in text.split(";") if part.strip()]
    if not parts:
        raise ProbitError("The hypothesis is empty.")
    rows = np.vstack([_constraints(result, part.strip()) for part in parts])
    matrix, values = rows[:, :-1], rows[:, -1]
    return wald(matrix @ result.params.to_numpy() - values, result._spread().of(matrix))


def _constraints(result: Estimates, text: str) -> np.ndarray:
    """`[n, D + 1]`: each row's weights on the parameters, then the value of their sum."""
    names = [name.replace(" ", "") for name in result.params.index]
    plain = text.replace(" ", "").replace("`", "")
    if of_term := [
        i
        for i, (_, term) in enumerate(result.terms)
        if re.fullmatch(rf"{re.escape(plain)}(\[[^]]*\])?", term.replace(" ", ""))
    ]:
        return (np.array(of_term)[:, None] == np.arange(len(names) + 1)).astype(float)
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
    """Whether each category has the same count in both, as far as they have their tables."""
    if one._fitted is None or other._fitted is None or one._fitted.origin or other._fitted.origin:
        return set(one._outcomes) == set(other._outcomes)
    first, second = one._fitted.category_counts(), other._fitted.category_counts()
    return first.keys() == second.keys() and all(math.isclose(first[key], second[key]) for key in first)


def lr_test(one: Estimates, other: Estimates) -> ChiSquared:
    if not isinstance(other, type(one)):
        raise ProbitError(f"lr_test takes another Result, not {type(other).__name__}.")
    small, large = sorted((one, other), key=lambda result: result._n_free)
    if small.nobs != large.nobs or not _same_responses(small, large):
        raise ProbitError(
            f"Nested fits have the same rows and outcomes, but these differ: {small.nobs:,} rows of "
            f"{', '.join(small._outcomes[:MOST_DENSE])}, and {large.nobs:,} of "
            f"{', '.join(large._outcomes[:MOST_DENSE])}."
        )
    if small.prior or large.prior:
        raise ProbitError("A likelihood ratio test is not valid with a prior. Use wald_test.")
    if any(result._assumptions.sampling_weights or result._assumptions.clusters for result in (small, large)):
        raise ProbitError("A likelihood ratio test is not valid with sampling weights or clusters. Use wald_test.")
    if small._n_free == large._n_free or small._assumptions.dof != large._assumptions.dof:
        raise ProbitError("The fits are not nested: neither is the other with fewer parameters. Compare aic or bic.")
    if large._loadings and not (small._loadings and small.loadings.shape == large.loadings.shape):
        raise ProbitError(
            "A likelihood ratio test of how many factors there are is not chi-squared. Compare aic or bic."
        )
    if large.llf < small.llf - 4 * math.hypot(small.llf_mc_se, large.llf_mc_se) - 0.01:
        raise ProbitError("The larger model fits worse, so the fits are not nested or it has not converged.")
    if any(isinstance(warning, NotConvergedWarning) for result in (small, large) for warning in result.warnings):
        warnings.warn(NotConvergedWarning("A fit is short of its maximum, so this test may be off."), stacklevel=3)
    return ChiSquared("likelihood_ratio", max(0.0, 2 * (large.llf - small.llf)), large._n_free - small._n_free)
