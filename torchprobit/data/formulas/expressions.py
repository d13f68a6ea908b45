"""The Python inside a formula, read without running it.

Formulaic's list of variables runs the arguments of a transform such as `center(x)`, and misses them.
"""

import ast
import builtins
import re
from collections.abc import Callable, Container, Iterable, Iterator

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from torchprobit.errors import ProbitError

#: What a formula may call beside formulaic's transforms.
CONTEXT: dict[str, Callable[..., object]] = {
    "offset": lambda values: values,
    "sqrt": np.sqrt,
    "ln": np.log,
    "log1p": np.log1p,
}
CONTEXT["log"] = lambda values, base=np.e: np.log(values) / np.log(base)
FUNCTIONS = {*TRANSFORMS, *CONTEXT, "abs"} - {"np", "contr"}
ATTRIBUTES = {
    "np": {name for name, member in vars(np).items() if isinstance(member, np.ufunc)}
    | {"where", "clip", "round", "pi", "e"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
}
STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc", "lag")
#: These are smooth in their arguments, or change only where a comparison does.
SMOOTH = {"I", "Q", "offset", "where", "center", "scale", "standardize", "poly", "square", "power", "sqrt", "exp"}
SMOOTH |= {"log", "ln", "log2", "log10", "log1p", "sin", "cos", "tanh", "arcsinh"}
#: A transform might call what it is given, so these may not even be named.
FORBIDDEN_NAMES = {"eval", "exec", "compile", "open", "breakpoint", "exit", "quit", "__import__", "__builtins__"}
SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


class Expression:
    """One Python expression. `nodes` is its syntax tree from the top, with a stand-in for each name in backticks."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.quoted = {f"_quoted_{i}_": name for i, name in enumerate(re.findall(r"`([^`]*)`", text))}
        stand_ins = iter(self.quoted)
        self.source = re.sub(r"`[^`]*`", lambda _: next(stand_ins), text)
        try:
            self.nodes = list(ast.walk(ast.parse(self.source, mode="eval")))
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise ProbitError(f"Cannot read {text!r} in the formula: {getattr(error, 'msg', error)}.") from error

    def written(self, node: ast.AST | None = None) -> str:
        """The text of a node, by default the whole, as the tree now stands."""
        return re.sub(r"_quoted_\d+_", lambda name: f"`{self.quoted[name[0]]}`", ast.unparse(node or self.nodes[0]))

    def is_bracketed(self, node: ast.expr) -> bool:
        source = self.source.encode()
        before, after = source[: node.col_offset].rstrip(), source[node.end_col_offset :].lstrip()
        return before.endswith(b"(") and after.startswith(b")")

    def name_of(self, node: ast.AST) -> str | None:
        """The column that a node is, if it is a bare one."""
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
            return str(getattr(node.args[0], "value", None))
        return self.quoted.get(node.id, node.id) if isinstance(node, ast.Name) else None

    def calls(self, *functions: str) -> list[ast.Call]:
        return [node for node in self.nodes if isinstance(node, ast.Call) and getattr(node.func, "id", "") in functions]

    def operands(self, *operators: type) -> set[str]:
        """The columns that stand beside one of these operators."""
        found = [node for node in self.nodes if isinstance(getattr(node, "op", None), operators)]
        return {name for node in found for child in ast.iter_child_nodes(node) if (name := self.name_of(child))}

    def variables(self, columns: Container[str]) -> list[str]:
        """Each name as often as it is read. One that Python or formulaic defines counts only if it is a column."""
        called = {id(node.func) for node in self.nodes if isinstance(node, ast.Call)}
        names = [node for node in self.nodes if isinstance(node, ast.Name) and id(node) not in called]
        local = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        local |= {node.arg for node in self.nodes if isinstance(node, ast.arg)}
        read = [self.quoted.get(node.id, node.id) for node in names if node.id not in local]
        read = [name for name in read if name in columns or not (name in TRANSFORMS or hasattr(builtins, name))]
        lookups = [call.args[0] for call in self.calls("Q") if call.args]
        return read + [str(node.value) for node in lookups if isinstance(node, ast.Constant)]

    def steps(self, name: str) -> list[float] | None:
        """The numbers that a column is compared with. None if it may have a jump or a kink anywhere else."""
        found: list[float] = []

        def reads(node: ast.AST) -> bool:
            return any(self.name_of(inner) == name for inner in ast.walk(node))

        for node in filter(reads, self.nodes[1:]):
            if isinstance(node, ast.Compare):
                try:
                    found += [
                        float(ast.literal_eval(side))
                        for side in (node.left, *node.comparators)
                        if self.name_of(side) != name
                    ]
                except (TypeError, ValueError):
                    return None
            elif isinstance(node, ast.Call):
                if ast.unparse(node.func).removeprefix("np.") not in SMOOTH:
                    return None
            elif isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod):
                return None
        return found

    def texts(self) -> set[str]:
        """The words in quotes, other than the names in `Q()`."""
        found = {node.value for node in self.nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
        return found - {self.name_of(call) for call in self.calls("Q")}

    @property
    def may_use_other_rows(self) -> bool:
        return not self.is_vetted or bool(self.calls(*STATEFUL))

    @property
    def is_vetted(self) -> bool:
        """Whether it is no more than arithmetic, formulaic's transforms and NumPy's elementwise functions."""
        # A backtick after a quote might pair up differently here and in formulaic.
        return not re.search(r"""['"].*`""", self.text, re.DOTALL) and all(map(_is_allowed, self.nodes))


def expressions_in(terms: SimpleFormula) -> Iterator[Expression]:
    return map(Expression, _factors(terms, Factor.EvalMethod.PYTHON))


def bare_names(terms: SimpleFormula) -> list[str]:
    return _factors(terms, Factor.EvalMethod.LOOKUP)


def variables(terms: SimpleFormula, columns: Container[str]) -> set[str]:
    """The names that the terms read."""
    return {*bare_names(terms), *(name for each in expressions_in(terms) for name in each.variables(columns))}


def first_unvetted(parts: Iterable[SimpleFormula]) -> str | None:
    return next((each.text for terms in parts for each in expressions_in(terms) if not each.is_vetted), None)


def _factors(terms: SimpleFormula, kind: Factor.EvalMethod) -> list[str]:
    return list(dict.fromkeys(factor.expr for term in terms for factor in term.factors if factor.eval_method is kind))


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.attr in ATTRIBUTES.get(node.value.id, ())
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) or (isinstance(node.func, ast.Name) and node.func.id in FUNCTIONS)
    return isinstance(node, SYNTAX) and not (isinstance(node, ast.Name) and node.id in FORBIDDEN_NAMES)
