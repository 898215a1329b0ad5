"""Random combinations of features: every reported number against a dense reference.

``MIHS_CROSSED_DRAWS=2000 pytest tests/test_crossed.py`` runs more draws. To look into one, call
``check(draw(seed, **options), folder)`` with what its failure shows.
"""

import contextlib
import itertools
import os
import re
import traceback
from types import SimpleNamespace

import numpy as np
import pytest
from crossed_comparisons import ClassComparison, Comparison, EffectsComparison, GroupComparison
from crossed_draws import (
    ELIMINATED_LEVELS,
    FOLDS,
    GROUPS,
    Rows,
    arguments,
    draw,
    unusual,
)
from dask.utils import parse_bytes
from dense_fit import rank_of
from small_slabs import by_slabs

import mihs_dask as mihs
from mihs_dask.fitting.refusals import check_supported
from mihs_dask.linalg.matrices import profiles

QUICK_DRAWS = int(os.environ.get("MIHS_CROSSED_DRAWS", 60))
ALL_DRAWS = max(QUICK_DRAWS, 400)
MOST_ADVISED = 2  # of the methods that a refusal advises, how many one draw tries
KNOWN_FAULTS = {
    563: "krylov with a penalty and dependent columns ends at its iteration limit",
    688: "UPRE near interpolation scores 0.2 % above the least",
    1228: "an advised iterative method ends at its iteration limit on a wide table",
}


class Interrupted(BaseException):
    pass


def interrupt(entry):
    if entry.iteration >= 2:
        raise Interrupted


def check_plan(case, plan, fit, has_full_rank):
    for name in ("method", "form", "cache"):
        explained, ran = getattr(plan, name), getattr(fit.plan, name)
        assert explained == ran, f"explain gives {name} {explained}, but {ran} ran"
    iterates = plan.method != "direct" or case.family != "gaussian" or case.bounds or case.precise
    by_pattern = case.missing == "per-target" and (case.targets or 1) > 1
    refits = any(step.name == "choose lam" and step.passes > FOLDS for step in plan.steps)
    # Dependent columns show only in a pass, and may then call for another factor.
    if has_full_rank and not (
        iterates or refits or by_pattern or case.checkpoint or case.container == "operator"
    ):
        # Whether rounding calls for a pass of refinement depends on the data.
        unplanned = fit.passes - plan.passes
        assert unplanned in (0, 1), f"explain gives {plan.passes} passes, but {fit.passes} ran"


def sufficient_memory(given):
    """The budget given, or the one that its refusal asks for. Each step may ask for more."""
    memory = given["memory"]
    for _ in range(4 if memory else 0):
        try:
            mihs.explain(**given | {"memory": memory})
            break
        except mihs.MemoryBudgetError as refusal:
            needed = re.search(r"needs? (?:about )?([\d.]+ \w+)", str(refusal))
            memory = 1.02 * parse_bytes(needed[1]) if needed else 8 * memory
    return memory


def of_summaries(case, rows, options, folder):
    """From three parts of the rows, whose groups are the folds of any CV."""
    parts = []
    for i, part in enumerate(np.array_split(np.arange(len(rows.weights)), 3)):
        given = rows.contained(folder / str(i), part)
        given["by"] = given.pop("folds", None)
        parts.append(mihs.summarize(**given, missing=case.missing, scheduler=options["scheduler"]))
    names = "lam", "intercept", "penalty", "bounds", "stats", "l1_ratio"
    asked = {name: options[name] for name in names}
    return sum(parts).solve(**asked)


def compare(case, folder, scheduler):
    rows = Rows(case)
    options = arguments(case, len(rows.design()[1])) | {"scheduler": scheduler}
    new_rows = rows.contained(folder / "new", rows.counted.any(axis=1))
    if case.route == "summary":
        fit = of_summaries(case, rows, options, folder)
        return Comparison(case, rows, options, fit).check(new_rows)
    if case.checkpoint:
        options["checkpoint"] = folder / "checkpoint"
    given = rows.contained(folder / "rows") | options
    given["memory"] = sufficient_memory(given)
    plan = mihs.explain(**given)
    if case.checkpoint == "resumed":
        with contextlib.suppress(Interrupted):
            mihs.solve(**given, callback=interrupt)
    fit = mihs.solve(**given)
    if case.route == "by":
        comparisons = [GroupComparison(case, rows, options, fit, g) for g in range(GROUPS)]
    else:
        kind = EffectsComparison if case.route == "absorb" else Comparison
        kind = ClassComparison if case.family == "multinomial" else kind
        comparisons = [kind(case, rows, options, fit)]
    for comparison in comparisons:
        comparison.check(new_rows)
    first = comparison.problems[0]
    check_plan(case, plan, fit, rank_of(first.stacked(0, first.weights)) == first.A.shape[1])


def is_declared(refusal):
    frames = traceback.walk_tb(refusal.__traceback__)
    return any(frame.f_code is check_supported.__code__ for frame, _ in frames)


def check(case, folder, scheduler="synchronous"):
    """Whether any numbers were compared, which they are not if two features exclude each other."""
    try:
        compare(case, folder, scheduler)
        return True
    except mihs.InputError as refusal:
        if not is_declared(refusal):
            raise
        advised = re.findall(r"'([\w-]+)'", str(refusal).partition("Use one of")[2])
    for method in np.random.default_rng(case.seed).permutation(advised)[:MOST_ADVISED].tolist():
        compare(SimpleNamespace(**vars(case) | {"method": method}), folder / method, scheduler)
    return bool(advised)


@pytest.mark.filterwarnings("ignore:The solution is not unique")
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=[pytest.mark.exhaustive] * (seed >= QUICK_DRAWS))
        for seed in range(ALL_DRAWS)
    ],
)
def test_a_random_combination(seed, tmp_path, request, monkeypatch):
    if seed in KNOWN_FAULTS:
        request.applymarker(pytest.mark.xfail(reason=KNOWN_FAULTS[seed]))
    monkeypatch.setattr(profiles, "_MANY_LEVELS", ELIMINATED_LEVELS)
    for attempt in itertools.count():
        case = draw(seed, attempt)
        print(f"draw({seed}, {attempt}) has {unusual(case)}")
        scheduler = request.getfixturevalue("client") if case.cluster else "threads"
        with by_slabs() if case.slabs else contextlib.nullcontext():
            if check(case, tmp_path / str(attempt), scheduler):
                return
