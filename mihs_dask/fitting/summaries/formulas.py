"""The columns of a formula's summaries: those that hold two of them, and those that are fitted."""

from dataclasses import replace

import numpy as np

from mihs_dask.data.sources.categories import alike, level_places
from mihs_dask.data.sources.formulas import syntax
from mihs_dask.data.sources.formulas.design import Design
from mihs_dask.data.sources.libraries import pa
from mihs_dask.data.sources.lookup import Lookup
from mihs_dask.errors import InputError, quoted
from mihs_dask.linalg.protocol import Array
from mihs_dask.linalg.small_systems import Systems
from mihs_dask.passes.groups.parts import Parts
from mihs_dask.results.labels import Labels

_NO_SHARE = 1e-13  # of the weight; rounding leaves less to a level without rows
_FIXED_FORMS = {
    "center": "I(x - 3.5)",
    "scale": "scale(x, center=3.5, scale=2)",
    "poly": "poly(x, 2, raw=True)",
    "bs": "bs(x, knots=[2, 5], lower_bound=0, upper_bound=9)",
}


def _refusal(finding: str, form: str) -> InputError:
    return InputError(
        f"The summaries cannot be merged, since {finding}. Summarize all rows in one call, with "
        f"by= for their parts; or fix that in the formula, in the form {form}."
    )


def _check_constants(ours: Design, theirs: Design) -> None:
    for text, call in ours.formula.learners.items():
        own, other = ours.constants[text], theirs.constants[text]
        if not np.allclose(own, other, rtol=1e-14, atol=0):
            shown = (", ".join(f"{value:.6g}" for value in each[:6]) for each in (own, other))
            finding = f"{quoted(text)} learnt different constants ({' and '.join(shown)})"
            raise _refusal(finding, _FIXED_FORMS[syntax.function_of(call) or ""])


def _united(ours: Design, theirs: Design) -> Design:
    levels, references = [], []
    for j, variable in enumerate(ours.factors):
        own, other = alike(ours.levels[j], theirs.levels[j])
        first, second = own[ours.references[j]], other[theirs.references[j]]
        if first != second and any((variable, True) in part for part in ours.parts):
            shown = f"{quoted(first.as_py())} and {quoted(second.as_py())}"
            finding = f"{quoted(variable.text)} has different reference levels ({shown})"
            raise _refusal(finding, f"C(x, contr.treatment({quoted(first.as_py())}))")
        both = own if own.equals(other) else pa.concat_arrays([own, other]).unique().sort()
        levels.append(both)
        references.append(int(level_places(pa.array([first], both.type), Lookup(both, alike))[0]))
    return replace(ours, levels=tuple(levels), references=tuple(references))


def in_columns(parts: Parts, own: Design, design: Design) -> Parts:
    """From those of ``own``. Levels that it lacks get columns of zeros."""
    places = {name: j for j, name in enumerate(own.feature_names())}
    columns = np.array([places.get(name, -1) for name in design.feature_names()])
    return replace(parts, triangles=parts.triangles.rearranged(columns))


def _shares(design: Design, j: int, means: Array) -> Array | None:
    """Of the weight, at each level of a factor that is a term by itself."""
    for reduced in (True, False):
        if (span := design.columns_of(((design.factors[j], reduced),))) is not None:
            own = means[span.start : span.stop]
            return np.insert(own, design.references[j], 1 - own.sum()) if reduced else own
    return None


def without_idle_levels(design: Design, parts: Parts) -> Design:
    """As if it had learnt from these rows alone. What the formula states is kept."""
    rows = Systems.of(parts.pooled().triangles, intercept=True)
    levels, references = list(design.levels), list(design.references)
    for j, variable in enumerate(design.factors):
        shares = _shares(design, j, rows.shift[0] + rows.offset[0])
        if shares is None or variable.options.get("levels") is not None:
            continue
        kept = shares > _NO_SHARE
        kept[references[j]] |= variable.options.get("contrasts") is not None
        levels[j] = levels[j].filter(kept)
        references[j] = int(kept[: references[j]].sum()) if kept[references[j]] else 0
    found = replace(design, levels=tuple(levels), references=tuple(references))
    if not found.width:
        raise InputError("No column is left for A: each factor has a single level.")
    return found


def with_same_columns(
    ours: Parts, theirs: Parts, labels: Labels, other: Labels
) -> tuple[Parts, Parts, Labels]:
    """For summaries of which one or both have a formula."""
    formulas = [each.formula and replace(each.formula, text="") for each in (labels, other)]
    own, design = labels.encoding, other.encoding
    if formulas[0] != formulas[1] or (
        own and (own.factors, own.parts) != (design.factors, design.parts)
    ):
        texts = (quoted(each.formula.text) if each.formula else "none" for each in (labels, other))
        raise InputError(
            f"The summaries differ in their formulas, or in which columns hold text, so they "
            f"cannot be merged: {' and '.join(texts)}. Summarize both with the same formula."
        )
    if own is None:
        return ours, theirs, labels
    _check_constants(own, design)
    both = _united(own, design)
    return (
        in_columns(ours, own, both),
        in_columns(theirs, design, both),
        replace(labels, encoding=both),
    )
