"""Formulas, and the covariates that they make from a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from torchprobit.errors import ProbitError, unknown

#: A number with separators, brackets, a currency or a percent sign.
DRESSED_NUMBER = r"[\s(+\-$€£]*\d[\d.,'\s]*[)%\-$€£\s]*"


@dataclass(frozen=True)
class Equation:
    """`outcomes ~ terms`."""

    outcomes: list[str]
    terms: SimpleFormula

    def columns(self, frame: pd.DataFrame) -> list[str]:
        """The columns that the terms read."""
        used = self.terms.required_variables & set(frame.columns)  # A column may be named offset too.
        return [require_column(frame, str(name)) for name in sorted(self.terms.required_variables - {"offset"} | used)]


def parse(formula: str) -> list[Equation]:
    """The equations of a formula, which semicolons separate."""
    equations = [_equation(text) for text in str(formula).split(";") if text.strip()]
    outcomes = [outcome for equation in equations for outcome in equation.outcomes]
    if not outcomes:
        raise ProbitError("The formula is empty. Write it as `y1 + y2 ~ x`.")
    if repeated := [outcome for outcome in outcomes if outcomes.count(outcome) > 1]:
        raise ProbitError(f"The outcome {repeated[0]!r} has more than one equation.")
    return equations


def _equation(text: str) -> Equation:
    try:
        parsed = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise ProbitError(f"Cannot read the formula {text.strip()!r}: {str(error).splitlines()[0]}") from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula) and len(left) and len(right)):
        raise ProbitError(f"The formula {text.strip()!r} must have the form `y1 + y2 ~ x`.")
    outcomes = [":".join(factor.expr for factor in term.factors) for term in left]
    if both := set(outcomes) & set(right.required_variables):
        raise ProbitError(f"{both.pop()!r} is on both sides of {text.strip()!r}.")
    return Equation(outcomes, right)


def require_column(frame: pd.DataFrame, name: str) -> str:
    if name not in frame.columns:
        raise unknown("column", name, map(str, frame.columns))
    if (frame.columns == name).sum() > 1:
        raise ProbitError(f"The table has more than one column named {name!r}.")
    return name


def covariates(equation: Equation, frame: pd.DataFrame) -> pd.DataFrame:
    """The model matrix `[N, k]` for a table with no missing covariates."""
    used = pd.DataFrame(
        {name: _covariate(frame[name], equation) for name in equation.columns(frame)}, index=frame.index
    )
    try:
        with np.errstate(all="ignore"):
            matrix = pd.DataFrame(
                equation.terms.get_model_matrix(used, context={"offset": lambda values: values}, na_action="ignore"),
                dtype=float,
            )
    except FormulaicError as error:
        raise ProbitError(f"Cannot evaluate the formula: {str(error).splitlines()[0]}") from error
    for term, column in matrix.items():
        if bad := int((~np.isfinite(column)).sum()):
            raise ProbitError(f"The term {term!r} is infinite or undefined in {bad} of the rows.")
    return matrix


def _covariate(column: pd.Series, equation: Equation) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if pd.api.types.is_numeric_dtype(column):
        return column.infer_objects() if isinstance(column.dtype, np.dtype) else column.astype(float)
    column = column.astype(str).astype(object)
    values = pd.Series(column.unique())
    strays = values[pd.to_numeric(values, errors="coerce").isna()]
    words = strays[~strays.str.fullmatch(DRESSED_NUMBER)]
    if f"C({column.name}" in str(equation.terms).replace("`", "") or column.isin(words).mean() > 0.5:
        return column
    example = pd.concat([words, strays, values]).iloc[0]
    raise ProbitError(
        f"The column {column.name!r} looks numeric but holds text, such as {example!r}. "
        f"Correct it, or write C({column.name}) if it is a factor."
    )
