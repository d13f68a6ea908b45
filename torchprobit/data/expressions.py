"""The Python inside a formula, read without running it.

Formulaic's own list of variables runs the arguments of a transform such as `center(x)`, and misses them.
"""

import ast
import builtins
import re
from collections.abc import Container, Iterable

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from torchprobit.errors import ProbitError

FUNCTIONS = {*TRANSFORMS, "offset", "abs"} - {"np", "contr"}
ATTRIBUTES = {
    "np": {name for name, member in vars(np).items() if isinstance(member, np.ufunc)}
    | {"where", "clip", "round", "pi", "e"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
}
#: A transform might call what it is given, so these may not even be named.
FORBIDDEN_NAMES = {"eval", "exec", "compile", "open", "breakpoint", "exit", "quit", "__import__", "__builtins__"}
SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def variables(terms: SimpleFormula, columns: Container[str]) -> set[str]:
    """The names that the terms read. One that Python or formulaic defines counts only if it is among the columns."""
    found = set(_factors(terms, Factor.EvalMethod.LOOKUP))
    for text in _factors(terms, Factor.EvalMethod.PYTHON):
        nodes, quoted = _nodes(text)
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        names = [node for node in nodes if isinstance(node, ast.Name) and all(node is not call.func for call in calls)]
        local = {node.id for node in names if isinstance(node.ctx, ast.Store)} | {
            node.arg for node in nodes if isinstance(node, ast.arg)
        }
        read = {quoted.get(node.id, node.id) for node in names} - local
        found |= {name for name in read if name in columns or not (name in TRANSFORMS or hasattr(builtins, name))}
        lookups = [call.args[0] for call in calls if getattr(call.func, "id", None) == "Q" and call.args]
        found |= {str(node.value) for node in lookups if isinstance(node, ast.Constant)}
    return found


def first_unvetted(parts: Iterable[SimpleFormula]) -> str | None:
    """The first factor that is more than arithmetic, formulaic's transforms and NumPy's elementwise functions."""
    for text in (text for terms in parts for text in _factors(terms, Factor.EvalMethod.PYTHON)):
        # A backtick after a quote might pair up differently here and in formulaic.
        if re.search(r"""['"].*`""", text, re.DOTALL) or not all(map(_is_allowed, _nodes(text)[0])):
            return text
    return None


def _factors(terms: SimpleFormula, kind: Factor.EvalMethod) -> list[str]:
    return [factor.expr for term in terms for factor in term.factors if factor.eval_method is kind]


def _nodes(text: str) -> tuple[list[ast.AST], dict[str, str]]:
    """The expression's nodes, and the name in backticks that each stand-in replaces."""
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", text))}
    stand_ins = iter(quoted)
    try:
        return list(ast.walk(ast.parse(re.sub(r"`[^`]*`", lambda _: next(stand_ins), text), mode="eval"))), quoted
    except SyntaxError as error:
        raise ProbitError(f"Cannot read {text!r} in the formula: {error.msg}") from error


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in ATTRIBUTES.get(node.value.id, ())
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) or (isinstance(node.func, ast.Name) and node.func.id in FUNCTIONS)
    return isinstance(node, SYNTAX) and not (isinstance(node, ast.Name) and node.id in FORBIDDEN_NAMES)
