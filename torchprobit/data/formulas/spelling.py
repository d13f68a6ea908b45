"""A formula as R and Stata users type it, respelt for formulaic.

This works on the text, because formulaic drops the brackets that `^` needs before any parsed term can be seen.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterator
from itertools import pairwise

from torchprobit.data.formulas.expressions import ATTRIBUTES, Expression
from torchprobit.errors import ProbitError, unknown

TOKEN = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[\w.]+|\s+|\*\*|##|.""", re.DOTALL)
TYPOGRAPHY = str.maketrans("\u2212\u2013\u2018\u2019\u201c\u201d\u223c\u02dc\u00a0", "--''\"\"~~ ")
R_FUNCTIONS = {"factor": "C", "as.factor": "C", "ifelse": "np.where"}
R_CONSTANTS = {"TRUE": "True", "FALSE": "False"}
#: Python's words that an expression may need as such, even if a column has the name.
OPERATOR_WORDS = ("and", "or", "not", "if", "else", "is", "True", "False", "None")
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")


def tokens_of(text: str) -> list[str]:
    """A name in backticks is taken as it is, and is one token, as is a text in quotes."""
    parts = re.split(r"""(`[^`]*`|"[^"]*"|'[^']*')""", unicodedata.normalize("NFC", text))
    return TOKEN.findall("".join(part if place % 2 else part.translate(TYPOGRAPHY) for place, part in enumerate(parts)))


def split(tokens: list[str], *marks: str) -> list[list[str]]:
    """The parts between the marks that stand outside brackets. Each but the first begins with its mark."""
    cuts = [place for place, (token, depth) in enumerate(_depths(tokens)) if token in marks and not depth]
    return [tokens[first:last] for first, last in pairwise([0, *cuts, len(tokens)])]


def _depths(tokens: list[str]) -> Iterator[tuple[str, int]]:
    depth = 0
    for token in tokens:
        depth += (token in OPENING) - (token in CLOSING)
        yield token, depth


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def require_no_stata(left: list[str], right: list[str], columns: Collection[str]) -> None:
    """Refuse Stata's lists of names and its prefixes, such as `y1 y2 ~ x i.g`, with the formula that they stand for."""

    def word(token: str) -> str:
        prefixed = re.fullmatch(r"(c|i|ib\w+)\.(.+)", token)
        if token in columns or not prefixed or prefixed[2] not in columns:
            return {"#": ":", "##": " * "}.get(token, token)
        base = f", contr.treatment({prefixed[1][2:]})" if prefixed[1][2:].isdecimal() else ""
        return prefixed[2] if prefixed[1] == "c" else f"C({prefixed[2]}{base})"

    def side(tokens: list[str]) -> str:
        """With a plus for each space between two columns, unless the whole is one column's name."""
        text = "".join(tokens).strip()
        is_name = [token in columns or (word(token) != token and "#" not in token) for token in tokens]
        words = [
            " + " if token.isspace() and not depth and is_name[i - 1 : i + 2 : 2] == [True, True] else word(token)
            for i, (token, depth) in enumerate(_depths(tokens))
        ]
        return text if text in columns else "".join(words).strip()

    typed = f"{''.join(left).strip()} ~ {''.join(right).strip()}"
    meant = f"{side(left)} ~ {side(right)}"
    if typed != meant:
        raise ProbitError(f"The formula {typed!r} is in Stata's notation. Write it as {meant!r}.")


def respelt(tokens: list[str], columns: Collection[str], dot: str = ".") -> str:
    """The right side of an equation, with `dot` in the place of a lone `.`."""
    written, place = [], 0
    while place < len(tokens):
        end = _end_of_python(tokens, place)
        token = _python(tokens[place:end], columns) if end > place else tokens[place]
        written.append(dot if token == "." else " " if token.isspace() else token)
        place = max(end, place + 1)
    return "".join(written)


def _end_of_python(tokens: list[str], first: int) -> int:
    """Where the call or the braces that begin here end; `first` if none do."""
    after = next((token for token in tokens[first + 1 : first + 3] if not token.isspace()), "")
    if tokens[first] != "{" and not (re.match(r"[^\W\d]", tokens[first]) and after in ("(", "[")):
        return first
    for place, (token, depth) in enumerate(_depths(tokens[first:]), start=first + 1):
        if token in CLOSING and not depth and not "".join(tokens[place : place + 1]).startswith((".", "(", "[")):
            return place
    raise ProbitError(f"Cannot read the formula: a bracket is not closed in {''.join(tokens[first:])!r}.")


def _python(tokens: list[str], columns: Collection[str]) -> str:
    tokens = [token for place, token in enumerate(tokens) if not (place == 1 and token.isspace())]
    words = [_word(tokens, place, columns) for place in range(len(tokens))]
    text = "".join(words[1:-1] if tokens[0] == "{" else words)
    expression = Expression(text.strip())
    if sum(_as_in_r(node, expression) for node in expression.nodes):
        text = expression.written()
    return f"{{{text}}}" if tokens[0] == "{" else text


def _word(tokens: list[str], place: int, columns: Collection[str]) -> str:
    token = tokens[place]
    before, after = _neighbours(tokens, place)
    if after[:1] == ["("] and token in R_FUNCTIONS:
        return R_FUNCTIONS[token]
    if token == "^":
        # Between two conditions it is an exclusive or. Between two columns, their values will tell.
        is_condition = after[:1] == ["("] and {"<", ">", "="} & set(_bracketed(after))
        return (
            "^"
            if is_condition or (before[-1].strip("`") in columns and after and after[0].strip("`") in columns)
            else "**"
        )
    if token in columns and after[:1] != ["("] and not re.fullmatch(r"[\d.]+(?:e\d+)?|\W+", token):
        return f"Q({token!r})" if keyword.iskeyword(token) and token not in OPERATOR_WORDS else quoted(token)
    return R_CONSTANTS.get(token, " " if token.isspace() else token)


def _neighbours(tokens: list[str], place: int) -> tuple[list[str], list[str]]:
    before, after = ([token for token in side if not token.isspace()] for side in (tokens[:place], tokens[place + 1 :]))
    return before, after


def _bracketed(tokens: list[str]) -> list[str]:
    """From an opening bracket to the one that closes it."""
    return tokens[: next((place for place, (_, depth) in enumerate(_depths(tokens)) if not depth), len(tokens))]


def _as_in_r(node: ast.AST, expression: Expression) -> bool:
    """Change a node that Python would read differently from R, and return whether it was changed."""
    if isinstance(node, ast.Compare):
        for side in node.left, *node.comparators:
            is_logic = isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
            if is_logic and not expression.is_bracketed(side):
                raise ProbitError(
                    f"In {expression.text}, & and | bind more tightly than a comparison. Put brackets round each "
                    "condition, as in I((age > 30) & (urban == 1))."
                )
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        if isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare):  # NumPy's sum would be `or`.
            node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
            return True
    elif node in expression.calls("C") and isinstance(node, ast.Call) and len(node.args) > 1:
        return _name_contrast(node)
    return False


def _name_contrast(call: ast.Call) -> bool:
    """`C(x, 'sum')` is `C(x, contr.sum)`."""
    if not isinstance(given := call.args[1], ast.Constant) or given.value is None:
        return False
    names = {name.casefold(): name for name in sorted(ATTRIBUTES["contr"] - {"custom"})}
    if (name := str(given.value).casefold().removeprefix("contr.")) not in names:
        advice = "For another first level, write C(x, contr.treatment('level'))."
        raise ProbitError(f"{unknown('contrast', given.value, names.values())} {advice}")
    call.args[1] = ast.Attribute(ast.Name("contr"), names[name])
    return True
