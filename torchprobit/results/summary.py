"""The printed form of a result."""

import html
import io
import math
from collections.abc import Sequence

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchprobit.model.latent import latent_of
from torchprobit.model.responses import RESPONSES
from torchprobit.results.dependence import Dependence
from torchprobit.results.estimates import Estimates
from torchprobit.results.variance_shares import wald_shares
from torchprobit.terminal import printable

HEADINGS = ("", "estimate", "std. error", "z", "P>|z|", "[0.025", "0.975]")
#: The most rows of a table in a factor model's summary.
MOST_ROWS = 120


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    markup: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.markup


def summarise(result: Dependence) -> Summary:
    tidy = result.tidy()
    n_terms = len(result.terms)
    below = _below(result)
    shown = tidy
    if result._loadings:  # The loadings get a separate table.
        shown = pd.concat([tidy[: min(n_terms, MOST_ROWS)], tidy[n_terms + result._loadings.values.numel() :]])
    rows = [
        [
            printable(str(name)),
            number(row.estimate),
            "diverges" if name in result.diverging else number(row.se),
            _fixed(row.z, 2),
            _fixed(row.p_value, 3),
            number(row.lower),
            number(row.upper),
        ]
        for name, row in shown.iterrows()
    ]
    tables: list[tuple[Sequence[str], list[list[str]], int]] = [(HEADINGS, rows, n_terms - result._n_scales)]
    if result._loadings:
        tables.append((*_loadings(result), 0))
        if max(n_terms, len(result._outcomes)) > MOST_ROWS:
            below.insert(0, f"Each table shows its first {MOST_ROWS} rows. tidy() and result.json have all.")
    if result._deviations_of_effects and result.response != "multinomial":
        tables.append((*_shares(result), 0))
    if result._has_pattern:
        tables.append((*_estimates("reliability (omega)", result.reliability()), 0))
    above = _above(result)
    summary = Summary("\n".join([*above, *(line for each in tables for line in as_lines(*each)), *below]))
    top, bottom = ("<br>".join(map(html.escape, lines)) for lines in (above, below))
    summary.markup = f"<p>{top}</p>{''.join(as_html(*each[:2]) for each in tables)}<p>{bottom}</p>"
    return summary


def _loadings(result: Dependence) -> tuple[Sequence[str], list[list[str]]]:
    loadings = result.loadings
    correlations = result.factor_correlations.to_numpy()
    errors = result.bse.to_numpy()[len(result.terms) :][: loadings.size].reshape(loadings.shape)
    rows = [
        [
            printable(str(name)),
            *(f"{value:.3f} ({_fixed(se, 3)})" for value, se in zip(row, row_errors, strict=True)),
            number(1 - row @ correlations @ row),
        ]
        for name, row, row_errors in zip(loadings.index[:MOST_ROWS], loadings.to_numpy(), errors, strict=False)
    ]
    return [f"loadings, {result._factors().rotation}", *loadings.columns, "uniqueness"], rows


def _shares(result: Dependence) -> tuple[Sequence[str], list[list[str]]]:
    table = wald_shares(result, 0.05).set_index(["outcome", "group"])
    return _estimates("share of latent variance", table.droplevel(0) if len(table.index.unique(0)) == 1 else table)


def _estimates(title: str, table: pd.DataFrame) -> tuple[Sequence[str], list[list[str]]]:
    """The headings and rows for a table of estimates with their errors and intervals."""
    names = [": ".join(name) if isinstance(name, tuple) else name for name in table.index]
    rows = [[printable(name), *map(number, row)] for name, row in zip(names, table.to_numpy(), strict=True)]
    return [title, *HEADINGS[1:3], *HEADINGS[-2:]], rows


def as_html(headings: Sequence[str], rows: list[list[str]]) -> str:
    lines = ["".join(f"<th>{html.escape(text)}</th>" for text in headings)]
    lines += [
        f'<th style="text-align: left">{html.escape(name)}</th><td>{"</td><td>".join(map(html.escape, rest))}</td>'
        for name, *rest in rows
    ]
    return f"<table><tr>{'</tr><tr>'.join(lines)}</tr></table>"


def verdict(result: Estimates) -> str:
    kinds = {warning.kind for warning in result.warnings}
    status = "Converged" if result.converged else "NOT converged"
    if result.diverging and not kinds & {"not_converged", "boundary", "ridge"}:
        status = "NO maximum; reached the supremum"
    precision = f"; Monte Carlo error {result.mc_error:.3f} standard errors" if result.mc_error else ""
    return f"{status} after {result.iterations} iterations in {result.seconds:.2f} s{precision}"


def _above(result: Estimates) -> list[str]:
    noise = f"Monte Carlo standard error {result.llf_mc_se:.3f}" if result.llf_mc_se else "exact"
    caveat = ""
    if result._assumptions.sampling_weights:
        caveat = " (of a pseudo-likelihood: with sampling weights they do not compare models)"
    elif result.prior:
        caveat = " (at the penalised estimates, so only a rough guide)"
    p = len(result._outcomes)
    title = RESPONSES[result.response].title(p)
    if kinds := [*dict.fromkeys(result._kinds.values())]:
        law = "normal" if result._assumptions.dof is None else "t"
        title = f"Latent {law} model: {p} outcome{'s' * (p > 1)} ({', '.join(kinds)})"
    if result._deviations_of_effects:
        title = title.replace("Multivariate o", "O").replace("Multivariate p", "P") if p == 1 else title
        title = title.replace("1 outcomes", "1 outcome").replace(":", " with random effects:", 1)
    if result._outcomes[-1] == f"member {p}":
        title = title.replace(f"{p} outcomes", f"groups of up to {p:,} members")
    return [
        f"{title}, {result.nobs:,} observations",
        *(["Penalised by the weak prior, which the log-likelihood leaves out"] if result.prior else []),
        f"Log-likelihood {result.llf:.3f} ({noise})",
        f"AIC {result.aic:.1f}, BIC {result.bic:.1f}{caveat}",
        verdict(result),
    ]


def _below(result: Estimates) -> list[str]:
    shares_a_radius = latent_of(result._assumptions.dof).n_radii
    null = RESPONSES[result.response].null_hypothesis or ("No correlation" if shares_a_radius else "Independence")
    return [
        *([f"{null}: {result.independence}."] if result.independence else []),
        f"Standard errors: {result.se_kind.replace('_', ' ')}{', penalised' if result.prior else ''}.",
        *map(printable, result.notes),
        *(f"Warning ({warning.kind}): {warning}" for warning in result.warnings),
    ]


def as_lines(headings: Sequence[str], rows: list[list[str]], n_coefficients: int) -> list[str]:
    """A table as lines of text, with a gap after the first `n_coefficients` rows."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for place, heading in enumerate(headings):
        table.add_column(Text(heading), justify="right" if place else "left")
    for index, (name, *cells) in enumerate(rows, start=1):
        table.add_row(Text(name), *map(Text, cells), end_section=index == n_coefficients)
    drawn = io.StringIO()
    Console(file=drawn, width=2000, color_system=None, force_jupyter=False).print(table)
    return [line.rstrip() for line in drawn.getvalue().splitlines()]


def _fixed(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}f}"


def number(value: float) -> str:
    return f"{value:.2e}" if 0 < abs(value) < 1e-3 or abs(value) >= 1e6 else _fixed(value, 4)
