"""Tables in LaTeX, for the package booktabs."""

import re
from itertools import accumulate, chain

import pandas as pd

#: What pandas leaves unescaped. LaTeX would print the first three as other signs, and would take `[` or `*` at the
#: start of a row for an argument of the line break before it.
UNESCAPED = str.maketrans(
    {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
)
#: The lines above the first row: the opening of the table, a rule, the headings and another rule.
HEAD_LINES = 4


def latex_table(headings: list[str], parts: list[list[list[str]]], note: str = "") -> str:
    """A table of text, with a rule between the `parts`, each of which is a list of rows, and a `note` below."""
    style = pd.DataFrame([*chain(*parts)], columns=headings).style.hide()
    style = style.format(_cell, escape="latex").format_index(_cell, axis="columns", escape="latex")
    *lines, end = style.to_latex(column_format="l" + "r" * (len(headings) - 1), hrules=True).splitlines()
    for n_above in reversed([*accumulate(map(len, parts[:-1]))]):
        lines.insert(HEAD_LINES + n_above, r"\midrule")
    if note:
        lines.append(rf"\multicolumn{{{len(headings)}}}{{l}}{{{note}}}")
    return "\n".join([*lines, end])


def _cell(text: object) -> str:
    return re.sub("^-", "$-$", str(text).translate(UNESCAPED))
