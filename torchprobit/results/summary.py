"""The printed form of a result."""

import html
import io
import math
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from torchprobit.results.result import Result


class Summary(str):
    """Text that shows without quotes at a prompt, and in a fixed-width font in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summarise(result: "Result") -> Summary:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("")
    for heading in ("estimate", "std. error", "z", "P>|z|", "[0.025", "0.975]"):
        table.add_column(heading, justify="right")
    rows = zip(result.params.items(), result.bse, result.conf_int().to_numpy(), strict=True)
    for index, ((name, estimate), se, (lower, upper)) in enumerate(rows, start=1):
        z = estimate / se if se > 0 else math.nan
        test = ("-", "-") if math.isnan(z) else (f"{z:.2f}", f"{math.erfc(abs(z) / math.sqrt(2)):.3f}")
        cells = (_number(estimate), _number(se), *test, _number(lower), _number(upper))
        table.add_row(Text(str(name)), *cells, end_section=index == len(result.terms))
    drawn = io.StringIO()
    Console(file=drawn, width=400, color_system=None, force_jupyter=False).print(table)
    status = "Converged" if result.converged else "NOT converged"
    precision = "" if result.mc_error is None else f"; Monte Carlo error {result.mc_error:.3f} standard errors"
    lines = [
        f"Multivariate probit: {len(result.sigma)} outcomes, {result.nobs:,} observations",
        f"Log-likelihood {result.llf:.3f} (Monte Carlo standard error {result.llf_mc_se:.3f})",
        f"{status} after {result.iterations} iterations in {result.seconds:.2f} s{precision}",
        *(line.rstrip() for line in drawn.getvalue().splitlines()),
        f"Standard errors: {result.se_kind.replace('_', ' ')}.",
        *result.notes,
        *(f"Warning ({warning.kind}): {warning}" for warning in result.warnings),
    ]
    return Summary("\n".join(lines))


def _number(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"
