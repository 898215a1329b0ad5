"""A formula and what it has learnt, as text and numbers. Reading checks it again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mihs_dask.data.sources.formulas import bases, syntax
from mihs_dask.data.sources.formulas.design import Design
from mihs_dask.data.sources.formulas.formula import (
    MOST_LENGTH,
    MOST_TERMS,
    MOST_WAYS,
    Formula,
    Variable,
    columns_in,
    label_columns,
    parse,
)
from mihs_dask.data.sources.formulas.parts import spans_constant
from mihs_dask.data.sources.libraries import pc
from mihs_dask.linalg.protocol import Array
from mihs_dask.results.stored_ids import load_levels, store_levels

Json = dict[str, Any]


def store_formula(formula: Formula, design: Design | None, arrays: dict[str, Array]) -> Json:
    """The terms are stored as they were expanded, so that no later parser can reorder them."""
    variables = list(dict.fromkeys([*formula.variables, *formula.targets]))
    place = {variable: j for j, variable in enumerate(variables)}
    stored: Json = {
        "text": formula.text,
        "variables": [[variable.text, variable.is_column] for variable in variables],
        "targets": [place[variable] for variable in formula.targets],
        "terms": [[place[variable] for variable in term] for term in formula.terms],
        "intercept": formula.intercept,
        "absorbed": formula.absorbed,
    }
    if design is None:
        return stored
    for j, levels in enumerate(design.levels):
        store_levels(j, levels, arrays)
    for j, text in enumerate(formula.learners):
        if len(design.constants[text]):
            arrays[f"constants_{j}"] = design.constants[text]
    return stored | {
        "labelled": design.labelled,
        "factors": [place[variable] for variable in design.factors],
        "references": design.references,
        "parts": [
            [[place[variable], reduced] for variable, reduced in part] for part in design.parts
        ],
    }


def _variables(stored: Sequence[Any]) -> list[Variable]:
    if len(stored) > MOST_TERMS * MOST_WAYS or any(len(text) > MOST_LENGTH for text, _ in stored):
        raise ValueError("its formula is too long")
    if not all(isinstance(text, str) for text, _ in stored):
        raise ValueError("a variable of its formula is no text")
    variables = [Variable(text, bool(is_column)) for text, is_column in stored]
    columns_in(variables)  # it checks their syntax
    return variables


def load_formula(
    stored: Json | None, arrays: dict[str, Array]
) -> tuple[Formula | None, Design | None]:
    if stored is None:
        return None, None
    variables = _variables(stored["variables"])
    parse(stored["text"], [variable.text for variable in variables if variable.is_column])
    formula = Formula(
        text=stored["text"],
        targets=tuple(variables[j] for j in stored["targets"]),
        terms=tuple(tuple(variables[j] for j in term) for term in stored["terms"]),
        intercept=bool(stored["intercept"]),
        absorbed=tuple(tuple(map(str, names)) for names in stored["absorbed"]),
    )
    return formula, _design(stored, formula, variables, arrays) if formula.terms else None


def _design(
    stored: Json, formula: Formula, variables: list[Variable], arrays: dict[str, Array]
) -> Design:
    names, labelled = tuple(columns_in(formula.variables)), tuple(stored["labelled"])
    if labelled != tuple(j for j in range(len(names)) if j in labelled):
        raise ValueError("its formula's labels are not among its columns")
    if not label_columns(formula.variables) <= {names[j] for j in labelled}:
        raise ValueError("its formula takes numbers for labels")
    factors = tuple(variables[j] for j in stored["factors"])
    levels = tuple(load_levels(j, arrays) for j in range(len(factors)))
    references = tuple(map(int, stored["references"]))
    for own, reference in zip(levels, references, strict=True):
        if not 0 <= reference < len(own) == pc.count_distinct(own).as_py():
            raise ValueError("its formula's levels are not distinct, or lack their reference")
    if len(stored["parts"]) > MOST_TERMS * 2**MOST_WAYS:
        raise ValueError("its formula is too long")
    parts = tuple(tuple((variables[j], bool(cut)) for j, cut in part) for part in stored["parts"])
    known = set(formula.variables)
    fits = (v in known and spans_constant(v, factors) >= cut for part in parts for v, cut in part)
    are_parts = all(0 < len(part) <= MOST_WAYS for part in parts) and all(fits)
    coded = {variable for variable in known if variable.function == "C"}
    if not (are_parts and coded <= set(factors) <= known and len(set(factors)) == len(factors)):
        raise ValueError("its formula's columns are not those of its terms")
    constants = {}
    for j, (text, call) in enumerate(formula.learners.items()):
        function = syntax.function_of(call) or ""
        found = constants[text] = arrays.get(f"constants_{j}", np.zeros(0)).astype(
            float, casting="safe"
        )
        count = bases.constant_count(function, syntax.options_of(call))
        is_rising = function != "bs" or ((np.diff(found) >= 0).all() and found[0] < found[-1])
        if found.shape != (count,) or not (np.isfinite(found).all() and is_rising):
            raise ValueError("its formula's constants do not fit its terms")
    learnt = {"factors": factors, "references": references, "parts": parts, "constants": constants}
    return Design(names, labelled, levels, formula=formula, **learnt)  # type: ignore[arg-type]
