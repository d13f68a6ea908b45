"""Several fits in one table."""

import html
import math
from collections.abc import Mapping, Sequence

from torchprobit.errors import ProbitError, choose
from torchprobit.results.estimates import Estimates
from torchprobit.results.latex import latex_table
from torchprobit.results.summary import Summary, as_html, as_lines, number

NOTE = "Standard errors are in parentheses."


def compare(fits: Mapping[str, Estimates] | Sequence[Estimates], format: str = "text") -> str:
    """A table with a column for each fit: its estimates, their standard errors, and how well it fits.

    Args:
        fits: Results, by the names of their columns or in a list.
        format: `text`, which a notebook shows as a table; `html`; or `latex`, for the package booktabs.
    """
    write = choose("format", format, {"text": _text, "html": _html, "latex": _latex})
    named = {f"({place})": fit for place, fit in enumerate(fits, 1)} if isinstance(fits, list | tuple) else fits
    if not isinstance(named, Mapping) or not named or not all(isinstance(fit, Estimates) for fit in named.values()):
        raise ProbitError("compare needs Results, in a list or in a mapping from their names.")
    columns = [_parameters(fit) for fit in named.values()]
    coefficients = (name for fit in named.values() for name in fit.params.index[: len(fit.terms)])
    names = dict.fromkeys([*coefficients, *(name for column in columns for name in column)])
    rows = []
    for name in names:
        estimates, errors = zip(*(column.get(name, ("", "")) for column in columns), strict=True)
        rows += [[name, *estimates], ["", *errors]]
    figures = [_figures(fit) for fit in named.values()]
    rows += [[name, *cells] for name in figures[0] if any(cells := [column[name] for column in figures])]
    return write(["", *map(str, named)], rows, 2 * len(names))


def _parameters(fit: Estimates) -> dict[str, tuple[str, str]]:
    return {
        name: ("diverges", "") if name in fit.diverging else (number(estimate), f"({number(se)})")
        for name, estimate, se in zip(fit.params.index, fit.params, fit.bse, strict=True)
    }


def _figures(fit: Estimates) -> dict[str, str]:
    are_comparable = not fit._assumptions.sampling_weights and math.isfinite(fit.llf)
    return {
        "observations": f"{fit.nobs:,}",
        "log-likelihood": f"{fit.llf:.2f}",
        "AIC": f"{fit.aic:.1f}" * are_comparable,
        "BIC": f"{fit.bic:.1f}" * are_comparable,
        "standard errors": fit.se_kind.replace("_", " "),
        "prior": fit.prior or "",
        "warnings": ", ".join(dict.fromkeys(warning.kind.replace("_", " ") for warning in fit.warnings)),
    }


def _text(headings: list[str], rows: list[list[str]], n_above: int) -> str:
    table = Summary("\n".join([*as_lines(headings, rows, n_above), NOTE]).lstrip("\n"))
    table.markup = _html(headings, rows, n_above)
    return table


def _html(headings: list[str], rows: list[list[str]], n_above: int) -> str:
    return f"{as_html(headings, rows)}<p>{html.escape(NOTE)}</p>"


def _latex(headings: list[str], rows: list[list[str]], n_above: int) -> str:
    return latex_table(headings, [rows[:n_above], rows[n_above:]], NOTE)
