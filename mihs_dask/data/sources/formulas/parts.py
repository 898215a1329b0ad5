"""How each term is coded, so that no column repeats those before it. formulaic decides that."""

from collections.abc import Sequence

from mihs_dask.data.sources.formulas.formula import Formula, Variable
from mihs_dask.data.sources.libraries import pd
from mihs_dask.errors import require

# A product of variables. With each goes whether it loses its reference level, or first column.
Part = tuple[tuple[Variable, bool], ...]


def parts_of(formula: Formula, factors: Sequence[Variable], has_constant: bool) -> tuple[Part, ...]:
    """formulaic sees only names of our own, on two rows, and so evaluates nothing."""
    formulaic = require("formulaic", "formulas", "A formula")
    by_name = {f"v{j}": variable for j, variable in enumerate(formula.variables)}
    names = {variable: name for name, variable in by_name.items()}
    if not any(spans_constant(variable, factors) for variable in names):
        return tuple(tuple((variable, False) for variable in term) for term in formula.terms)
    stand_ins = pd.DataFrame(
        {
            name: pd.Categorical(["a", "b"]) if spans_constant(variable, factors) else [0.0, 1.0]
            for name, variable in by_name.items()
        }
    )
    terms = ["1"] * has_constant + [":".join(map(names.__getitem__, t)) for t in formula.terms]
    spec = formulaic.Formula(terms, _ordering="none").get_model_matrix(stand_ins).model_spec
    scoped = (own for term in spec.structure for own in term.scoped_terms if own.factors)
    return tuple(tuple((by_name[f.factor.expr], f.reduced) for f in own.factors) for own in scoped)


def spans_constant(variable: Variable, factors: Sequence[Variable]) -> bool:
    return variable in factors or bool(variable.options.get("include_intercept"))
