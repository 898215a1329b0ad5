"""A formula as data: its targets, its terms and its absorbed factors. formulaic expands them."""

from __future__ import annotations

import ast
import itertools
import keyword
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mihs_dask.data.sources.formulas import syntax
from mihs_dask.errors import InputError, printable, quoted, require

MOST_LENGTH, MOST_TERMS, MOST_WAYS = 20_000, 1000, 6
_MOST_PRODUCTS = 20 * MOST_TERMS  # that expanding it may form, some of which coincide
_NAMES = re.compile(rf"{syntax.QUOTED.pattern}|\w+", re.DOTALL)
_ONE = "1\0"  # stands for a column named 1, which formulaic would take for the intercept
_COLOURS = re.compile(r"\x1b\[[\d;]*m")


@dataclass(frozen=True)
class Variable:
    text: str
    is_column: bool  # then the text is a name, whatever signs it holds

    @cached_property
    def node(self) -> ast.expr:
        return syntax.column_node(self.text) if self.is_column else syntax.parse_variable(self.text)

    @property
    def function(self) -> str | None:
        return None if self.is_column else syntax.function_of(self.node)

    @cached_property
    def options(self) -> dict[str, Any]:
        """Of C, poly or bs."""
        is_whole = isinstance(self.node, ast.Call) and self.function in syntax.WHOLE_VARIABLES
        return syntax.options_of(self.node) if isinstance(self.node, ast.Call) and is_whole else {}

    @property
    def inner(self) -> ast.expr:
        """Without C, poly or bs."""
        return syntax.operands(self.node)[0] if self.options else self.node


Term = tuple[Variable, ...]


def columns_in(variables: Iterable[Variable]) -> list[str]:
    names = (syntax.column_of(part) for one in variables for part in syntax.walk(one.node))
    return list(dict.fromkeys(name for name in names if name is not None))


def label_columns(variables: Sequence[Variable]) -> set[str]:
    """Those that the formula itself treats as labels."""
    parts = (part for one in variables for part in syntax.walk(one.node))
    compared = {found[0] for part in parts if (found := syntax.compared_text(part))}
    coded = (syntax.column_of(one.inner) for one in variables if one.function == "C")
    return compared | {name for name in coded if name is not None}


@dataclass(frozen=True)
class Formula:
    text: str
    targets: tuple[Variable, ...]
    terms: tuple[Term, ...]
    intercept: bool
    absorbed: tuple[tuple[str, ...], ...] = ()

    def __post_init__(self) -> None:
        if len(self.terms) + len(self.targets) + len(self.absorbed) > MOST_TERMS:
            raise InputError(f"The formula has over {MOST_TERMS} terms.")
        if any(not 0 < len(term) <= MOST_WAYS for term in self.terms):
            raise InputError(f"A term of the formula may combine at most {MOST_WAYS} variables.")
        for variable in (*self.targets, *self.variables):
            if not columns_in([variable]):
                raise InputError(f"The formula's term {quoted(variable.text)} uses no column.")
        for target in self.targets:
            called = {*map(syntax.function_of, syntax.walk(target.node))}
            if called & {*syntax.LEARNING, *syntax.WHOLE_VARIABLES}:
                raise InputError(
                    f"The target {quoted(target.text)} must be a number that each row gives by "
                    f"itself, without C, center, scale, poly or bs."
                )
        if both := [one.text for one in self.targets if (one,) in self.terms]:
            raise InputError(f"{quoted(both[0])} is on both sides; it would predict itself.")
        names = Counter(":".join(one.text for one in term) for term in self.terms)
        names["Intercept"] += self.intercept
        if twice := [name for name, count in names.items() if count > 1]:
            raise InputError(
                f"The formula has two terms named {quoted(twice[0])}. Write the column of that "
                f"name as Q({quoted(twice[0])})."
            )

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(variable for term in self.terms for variable in term))

    @cached_property
    def learners(self) -> dict[str, ast.Call]:
        """The calls that have constants, each after those inside it."""
        parts = (part for one in self.variables for part in syntax.walk(one.node))
        calls = (part for part in parts if isinstance(part, ast.Call))
        return {ast.unparse(c): c for c in calls if syntax.function_of(c) in syntax.LEARNING}


def _blanked(text: str) -> str:
    """With everything in quotes or brackets hidden, so that its signs are not the formula's."""
    shown, depth = [], 0
    for sign in syntax.QUOTED.sub(lambda found: "_" * len(found[0]), text):
        depth += (sign in "([{") - (sign in ")]}")
        if depth > syntax.MOST_DEPTH:
            raise InputError(f"The formula's brackets are over {syntax.MOST_DEPTH} levels deep.")
        shown.append("_" if depth else sign)
    return "".join(shown)


def _split(text: str, sign: str) -> list[str]:
    cuts = [i for i, own in enumerate(_blanked(text)) if own == sign]
    return [text[low + 1 : high] for low, high in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _with_safe_names(text: str) -> str:
    """In brackets, Python's parser refuses keywords, and would read a column nº as no."""
    unquoted = syntax.QUOTED.sub(lambda found: "_" * len(found[0]), text)
    depths = [*itertools.accumulate((sign in "([{") - (sign in ")]}") for sign in unquoted)]

    def safe(found: re.Match[str]) -> str:
        word, name = found[0], found[0].strip("`")
        if not depths[found.start()] or word[0] in "'\"":
            return f"`{_ONE}`" if word == "`1`" else word
        is_reserved = word[0] == "`" and (name == "1" or keyword.iskeyword(name))
        is_kept = unicodedata.is_normalized("NFKC", name) and not is_reserved
        return word if is_kept else f"Q({name!r})"

    return _NAMES.sub(safe, text)


def _variable(factor: Any) -> Variable:
    return Variable(
        "1" if factor.expr == _ONE else factor.expr, factor.eval_method.name == "LOOKUP"
    )


def _products(tree: Any, columns: int) -> float:
    """A bound on the terms that formulaic forms, found without forming them."""
    counts: dict[int, float] = {}
    order = [tree]
    for node in order:
        order += getattr(node, "args", [])
    for node in reversed(order):
        sizes = [counts[id(part)] for part in getattr(node, "args", [])]
        sign = node.operator.symbol if hasattr(node, "operator") else ""
        if sign in ("**", "^"):
            power = getattr(node.args[1], "token", "")
            if not re.fullmatch(r"\d", power):
                raise InputError("A power of terms needs one digit. For arithmetic, use I(x**2).")
            count = sizes[0] ** int(power)
        elif sign in ("*", ":"):
            count = sizes[0] * sizes[1] + (sum(sizes) if sign == "*" else 0)
        else:
            count = sum(sizes) or (columns if sign == "." else 1)
        if count > _MOST_PRODUCTS:
            return count
        counts[id(node)] = count
    return counts[id(tree)]


def _expanded(text: str, others: Sequence[str], intercept: bool) -> tuple[list[Term], bool]:
    """The terms of one part in formulaic's order, and whether the constant is among them."""
    formulaic = require("formulaic", "formulas", "A formula")
    parser = formulaic.parser.DefaultFormulaParser(include_intercept=intercept, feature_flags=set())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of odd escapes and literals
            safe = _with_safe_names(text)
            tree = parser.get_ast(safe)
            if tree is not None and _products(tree, len(others)) > _MOST_PRODUCTS:
                raise InputError(f"The formula has over {MOST_TERMS} terms.")
            available = [_ONE if name == "1" else name for name in others]
            context = {"__formulaic_variables_available__": available}
            context["__formulaic_variables_used_lhs__"] = []
            found = [*formulaic.Formula(safe, _parser=parser, _context=context)]
    except InputError:
        raise
    except Exception as error:  # it lets many kinds of error through from Python's parser
        cause = printable(_COLOURS.sub("", str(error)).split("\n\n")[0], 300)
        raise InputError(f"The formula cannot be read at {quoted(text.strip())}: {cause}") from None
    terms = [term for term in found if str(term) != "1"]
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.name == "LITERAL":
            raise InputError(f"The formula cannot hold {quoted(factor.expr)} outside of I().")
    return [tuple(map(_variable, term.factors)) for term in terms], len(terms) < len(found)


def _absorbed(text: str) -> tuple[tuple[str, ...], ...]:
    factors = []
    for part in _split(text, "+"):
        terms = _expanded(":".join(_split(part, "^")), (), intercept=False)[0]
        if len(terms) != 1 or not all(variable.is_column for variable in terms[0]):
            raise InputError(
                f"After |, the formula cannot hold {quoted(part.strip())}. It takes columns of "
                f"ids, joined by +, with a^b for an interaction."
            )
        factors.append(tuple(variable.text for variable in terms[0]))
    return tuple(factors)


def parse(text: str, columns: Sequence[str] = ()) -> Formula:
    """A dot stands for those of ``columns`` that are neither targets nor absorbed."""
    if len(text) > MOST_LENGTH:
        raise InputError(f"The formula has {len(text)} characters; the limit is {MOST_LENGTH}.")
    left, *right = _split(text, "~")
    if len(right) != 1 or not left.strip():
        raise InputError(f"{quoted(text)} needs one ~, with the target before it: 'y ~ x + z'.")
    terms, *rest = _split(right[0], "|")
    if len(rest) > 1 or not terms.strip():
        raise InputError("The formula needs terms after ~, and at most one |: 'y ~ x | firm'.")
    targets, constant = _expanded(left, (), intercept=False)
    if constant or not targets or any(len(term) > 1 for term in targets):
        raise InputError(
            f"Before ~, give targets joined by +. For arithmetic, use I({left.strip()})."
        )
    absorbed = _absorbed(rest[0]) if rest else ()
    taken = {*columns_in(term[0] for term in targets), *(name for f in absorbed for name in f)}
    found, intercept = _expanded(terms, [name for name in columns if name not in taken], True)
    return Formula(text, tuple(term[0] for term in targets), tuple(found), intercept, absorbed)
