"""What a variable of a formula may be made of. Python's parser reads it, and nothing runs it."""

import ast
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mihs_dask.errors import InputError, printable, quoted

MOST_DEPTH = 30
MOST_DEGREE, MOST_KNOTS = 20, 200
# Names in backticks, and text in quotes, which may hold any sign.
QUOTED = re.compile(r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""", re.DOTALL)

_UNARY = (
    "abs absolute sign sqrt cbrt square exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin "
    "arccos arctan sinh cosh tanh arcsinh arccosh arctanh floor ceil"
)
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name) for name in [*_UNARY.split(), "minimum", "maximum", "power", "arctan2"]
}
ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
}
LOGIC = {ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or}
COMPARISONS = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
# The arguments after the first, with their defaults.
_OPTIONS: dict[str, dict[str, Any]] = {
    "center": {},
    "scale": {"center": True, "scale": True, "ddof": 1},
    "poly": {"degree": 1, "raw": False},
    "bs": {
        "df": None,
        "knots": None,
        "degree": 3,
        "include_intercept": False,
        "lower_bound": None,
        "upper_bound": None,
        "extrapolation": "extend",
    },
    "C": {"contrasts": None, "levels": None},
}
LEARNING = ("center", "scale", "poly", "bs")
WHOLE_VARIABLES = ("C", "poly", "bs")  # they give several columns
_TREATMENTS = ("contr.treatment", "Treatment")
_ALLOWED = (
    "It may use columns, numbers, arithmetic, comparisons, I, Q, C, center, scale, poly, bs, and "
    "NumPy's elementary functions such as np.log."
)


def _refusal(node: ast.AST, why: str = _ALLOWED) -> InputError:
    return InputError(f"The formula cannot hold {quoted(ast.unparse(node))}. {why}")


def column_node(name: str) -> ast.expr:
    return ast.Call(ast.Name("Q"), [ast.Constant(name)], [])


def parse_variable(text: str) -> ast.expr:
    def as_call(found: re.Match[str]) -> str:
        return f"Q({found[0][1:-1]!r})" if found[0].startswith("`") else found[0]

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of odd escapes and literals
            node = ast.parse(QUOTED.sub(as_call, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"The formula's term {quoted(text)} is no expression.") from None
    level: list[ast.AST] = [node]
    for _ in range(MOST_DEPTH):
        level = [child for parent in level for child in ast.iter_child_nodes(parent)]
    if level:
        raise InputError(f"The formula's term {quoted(text)} is over {MOST_DEPTH} levels deep.")
    _check(node, is_whole=True)
    return node


def function_of(node: ast.AST) -> str | None:
    """The name of what it calls, without "np."."""
    if not isinstance(node, ast.Call):
        return None
    name = ast.unparse(node.func)
    module, _, own = name.rpartition(".")
    return own if module in ("np", "numpy") and own in FUNCTIONS else name


def column_of(node: ast.AST) -> str | None:
    """The column that it merely names."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and function_of(node) == "Q" and len(node.args) == 1:
        return None if node.keywords else text_of(node.args[0])
    return None


def text_of(node: ast.AST) -> str | None:
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def operands(node: ast.AST) -> list[ast.expr]:
    """The parts that have a value for each row."""
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return [node.operand]
    if isinstance(node, ast.Compare):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call) and column_of(node) is None:
        return node.args[:1] if function_of(node) in _OPTIONS else node.args
    return []


def walk(node: ast.expr) -> Iterator[ast.expr]:
    """Each part comes before the whole."""
    for operand in operands(node):
        yield from walk(operand)
    yield node


def compared_text(node: ast.AST) -> tuple[str, str] | None:
    """The column and the text, of a comparison such as ``town == 'Ayr'``."""
    if not (isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq)):
        return None
    for left, right in (operands(node)[:2], operands(node)[1::-1]):
        if (column := column_of(left)) is not None and (text := text_of(right)) is not None:
            return column, text
    return None


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e300


def _check(node: ast.expr, is_whole: bool = False) -> None:
    if column_of(node) is not None or (isinstance(node, ast.Constant) and _is_number(node.value)):
        return
    if isinstance(node, ast.Compare):
        is_known = len(node.ops) == 1 and type(node.ops[0]) in COMPARISONS
        if is_known and compared_text(node):
            return
    elif isinstance(node, ast.BinOp):
        is_known = type(node.op) in ARITHMETIC or type(node.op) in LOGIC
    elif isinstance(node, ast.UnaryOp):
        is_known = not isinstance(node.op, ast.Not)
    else:
        is_known = isinstance(node, ast.Call) and _is_known_call(node, is_whole)
    if not is_known:
        raise _refusal(node)
    for operand in operands(node):
        _check(operand)


def _is_known_call(node: ast.Call, is_whole: bool) -> bool:
    name = function_of(node)
    if name in WHOLE_VARIABLES and not is_whole:
        raise _refusal(node, "It gives several columns, so it cannot be part of an expression.")
    if name in _OPTIONS and node.args:
        options_of(node)
        if name == "C" and any(function_of(part) in LEARNING for part in walk(node.args[0])):
            raise _refusal(node, "The levels of C cannot depend on what another term learns.")
        return True
    arguments = 1 if name == "I" else getattr(FUNCTIONS.get(name or ""), "nin", None)
    return len(node.args) == arguments and not node.keywords


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_literal(part) for part in node.elts]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        value = _literal(node.operand)
        if _is_number(value):
            return -value
    is_plain = isinstance(node, ast.Constant) and isinstance(node.value, str | None)
    if isinstance(node, ast.Constant) and (is_plain or _is_number(node.value)):
        return node.value
    raise _refusal(node, "An option is a number, text, True, False, or a list of those.")


def _reference(node: ast.expr) -> Any:
    if ast.unparse(node) in _TREATMENTS:
        return None
    if not isinstance(node, ast.Call) or function_of(node) not in _TREATMENTS:
        raise _refusal(node, "The only contrast is contr.treatment(level), or Treatment(level).")
    given = [*node.args, *(word.value for word in node.keywords)]
    if len(given) > 1 or any(word.arg not in ("base", "reference") for word in node.keywords):
        raise _refusal(node, "It takes one reference level.")
    return _literal(given[0]) if given else None


def options_of(node: ast.Call) -> dict[str, Any]:
    """Those of C are ``levels``, and as ``contrasts`` the reference level."""
    name = function_of(node) or ""
    defaults = _OPTIONS[name]
    given = dict(zip(defaults, node.args[1:], strict=False))
    given |= {str(word.arg): word.value for word in node.keywords}
    if len(given) < len(node.args) - 1 + len(node.keywords) or given.keys() - defaults.keys():
        raise _refusal(node, f"The options of {name} are: {', '.join(defaults) or 'none'}.")
    options = defaults | {
        key: _reference(value) if key == "contrasts" else _literal(value)
        for key, value in given.items()
    }
    for key, value in options.items():
        is_valid, needs = _VALID[key]
        if not (value is None and defaults[key] is None) and not is_valid(value):
            raise _refusal(node, f"{key} is {printable(repr(value))}; it needs {needs}.")
    if name == "bs":
        _check_spline(node, options)
    return options


def _check_spline(node: ast.Call, options: dict[str, Any]) -> None:
    if options["df"] is not None and options["knots"] is not None:
        raise _refusal(node, "Give df or knots, not both.")
    least = options["degree"] + options["include_intercept"]
    if options["df"] is not None and options["df"] < least:
        raise _refusal(node, f"df must be at least {least}.")


def _is_count(most: int) -> Callable[[object], bool]:
    return lambda value: type(value) is int and 1 <= value <= most


def _is_label(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, int) and abs(value) < 2**63)


def _are(is_valid: Callable[[object], bool], most: float) -> Callable[[object], bool]:
    return lambda value: (
        isinstance(value, list) and len(value) <= most and all(map(is_valid, value))
    )


def _are_levels(value: Any) -> bool:
    return _are(_is_label, np.inf)(value) and 0 < len(value) == len({*map(str, value)})


_EXTRAPOLATIONS = ("extend", "clip", "na", "zero", "raise")
_FLAG = (lambda value: isinstance(value, bool), "True or False")
_VALID: dict[str, tuple[Callable[[Any], bool], str]] = {
    "center": (_is_number, "a number, True or False"),
    "scale": (lambda value: value is False or (_is_number(value) and value > 0), "a size"),
    "ddof": (_is_number, "a number"),
    "degree": (_is_count(MOST_DEGREE), f"a whole number from 1 to {MOST_DEGREE}"),
    "raw": _FLAG,
    "df": (_is_count(MOST_KNOTS), f"a whole number from 1 to {MOST_KNOTS}"),
    "knots": (_are(_is_number, MOST_KNOTS), f"a list of at most {MOST_KNOTS} numbers"),
    "include_intercept": _FLAG,
    "lower_bound": (_is_number, "a number"),
    "upper_bound": (_is_number, "a number"),
    "extrapolation": (lambda value: value in _EXTRAPOLATIONS, " or ".join(_EXTRAPOLATIONS)),
    "contrasts": (_is_label, "a level: text or a whole number"),
    "levels": (_are_levels, "a list of distinct levels"),
}
