"""The printed form of a result."""

import html
import io
import math

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from torchprobit.model.latent import latent_of
from torchprobit.model.responses import RESPONSES
from torchprobit.results.estimates import Estimates

HEADINGS = ("", "estimate", "std. error", "z", "P>|z|", "[0.025", "0.975]")


class Summary(str):
    """Text that shows without quotes at a prompt, and as a table in a notebook."""

    markup: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.markup


def summarise(result: Estimates) -> Summary:
    rows = [
        [
            str(name),
            _number(row.estimate),
            "diverges" if name in result.diverging else _number(row.se),
            _fixed(row.z, 2),
            _fixed(row.p_value, 3),
            _number(row.lower),
            _number(row.upper),
        ]
        for name, row in result.tidy().iterrows()
    ]
    above, below = _above(result), _below(result)
    summary = Summary("\n".join([*above, *_drawn(rows, len(result.terms)), *below]))
    cells = ["".join(f"<th>{html.escape(text)}</th>" for text in HEADINGS)]
    cells += [
        f'<th style="text-align: left">{html.escape(name)}</th><td>{"</td><td>".join(rest)}</td>'
        for name, *rest in rows
    ]
    top, bottom = ("<br>".join(map(html.escape, lines)) for lines in (above, below))
    summary.markup = f"<p>{top}</p><table><tr>{'</tr><tr>'.join(cells)}</tr></table><p>{bottom}</p>"
    return summary


def _above(result: Estimates) -> list[str]:
    kinds = {warning.kind for warning in result.warnings}
    status = "Converged" if result.converged else "NOT converged"
    if result.diverging and not kinds & {"not_converged", "boundary", "ridge"}:
        status = "NO maximum; reached the supremum"
    precision = f"; Monte Carlo error {result.mc_error:.3f} standard errors" if result.mc_error else ""
    noise = f"Monte Carlo standard error {result.llf_mc_se:.3f}" if result.llf_mc_se else "exact"
    caveat = ""
    if result._assumptions.sampling_weights:
        caveat = " (of a pseudo-likelihood: with sampling weights they do not compare models)"
    elif result.prior:
        caveat = " (at the penalised estimates, so only a rough guide)"
    return [
        f"{RESPONSES[result.response].title(len(result.sigma))}, {result.nobs:,} observations",
        *(["Penalised by the weak prior, which the log-likelihood leaves out"] if result.prior else []),
        f"Log-likelihood {result.llf:.3f} ({noise})",
        f"AIC {result.aic:.1f}, BIC {result.bic:.1f}{caveat}",
        f"{status} after {result.iterations} iterations in {result.seconds:.2f} s{precision}",
    ]


def _below(result: Estimates) -> list[str]:
    shares_a_radius = latent_of(result._assumptions.dof).n_radii
    null = RESPONSES[result.response].null_hypothesis or ("No correlation" if shares_a_radius else "Independence")
    return [
        *([f"{null}: {result.independence}."] if result.independence else []),
        f"Standard errors: {result.se_kind.replace('_', ' ')}{', penalised' if result.prior else ''}.",
        *result.notes,
        *(f"Warning ({warning.kind}): {warning}" for warning in result.warnings),
    ]


def _drawn(rows: list[list[str]], n_coefficients: int) -> list[str]:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in HEADINGS:
        table.add_column(heading, justify="right" if heading else "left")
    for index, (name, *cells) in enumerate(rows, start=1):
        table.add_row(Text(name), *cells, end_section=index == n_coefficients)
    drawn = io.StringIO()
    Console(file=drawn, width=400, color_system=None, force_jupyter=False).print(table)
    return [line.rstrip() for line in drawn.getvalue().splitlines()]


def _fixed(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}f}"


def _number(value: float) -> str:
    return f"{value:.2e}" if 0 < abs(value) < 1e-3 or abs(value) >= 1e6 else _fixed(value, 4)
