"""Why a design was chosen, or what to do if none fits, in words."""

import math

from dask.utils import format_bytes

from mihs_dask.fitting.planning.budget import Budget
from mihs_dask.fitting.planning.costs import REFINABLE, Hints, gram_error
from mihs_dask.fitting.planning.workload import Workload
from mihs_dask.solvers.base import Design


def reasons_for(
    design: Design, work: Workload, hints: Hints, asked: bool, throttled: bool
) -> list[str]:
    size = design.request.size
    reasons = ["The method is the one asked for."] if asked else []
    if design.dual:
        reasons.append(f"The passes go over columns, so the Hessian is {work.order} on a side.")
    if design.request.kind == "gram" and work.profile.eliminated:
        count = len(work.profile.eliminated)
        reasons.append(
            f"A factor of {count} levels is eliminated, which leaves {work.order - count} columns."
        )
    elif design.request.kind == "gram":
        reasons.append("Forming the Gram matrix costs less than the passes it saves.")
    elif design.request.kind == "diagonal" and work.on_sets:
        reasons.append(
            "A working set of columns gets a Gram matrix, and conjugate gradients take over if it "
            "grows too large. How many passes that takes is a guess."
        )
    elif design.request.kind == "diagonal":
        reasons.append("Conjugate gradients need no factor; how many passes they take is a guess.")
        if design.pass_budget < math.inf:
            reasons.append(
                f"If they head for more than {design.pass_budget:.0f} passes, a sketch or a factor "
                f"takes over from their iterate."
            )
        elif not asked:
            reasons.append("No factor of the whole Hessian fits in memory.")
    elif design.request.kind == "qr":
        reasons.append("QR is accurate in one pass, and at this size no iteration is cheaper.")
    else:
        rate = min((hints.dof or work.order) / size, 1) ** 0.5
        reasons.append(f"With a sketch of {size} rows, a pass leaves {rate:.0%} of the error.")
    if design.request.slab_rows:
        reasons.append(
            f"Each {design.request.slab_rows} rows are sketched to {design.request.slab_size}, and "
            f"only the triangle of all those is kept."
        )
    if design.request.float32:
        reasons.append("The sketch is kept in float32: it only guides the float64 gradients.")
    if design.aab and design.preconditioned:
        reasons.append(
            "AAb_Solver factors only a smaller sketch of the sketch, to precondition it."
        )
    elif design.aab and design.method._traits.subsolver == "auto":
        reasons.append("A factor of the sketch does not fit in memory, so AAb_Solver is used.")
    if throttled:
        reasons.append("Fewer blocks are in flight than there are threads, to fit in memory.")
    if not work.known:
        reasons.append(f"The row count is unknown, and taken to be about {work.length}.")
    return reasons


def conditioning_reason(work: Workload, hints: Hints) -> str:
    size = f"near {hints.weakest**-0.5:.0e}" if hints.weakest else "beyond 1e+06"
    verdict = "more than" if gram_error(work, hints) > REFINABLE else "within what"
    return (
        f"The first rows put the condition number of the scaled columns {size}, {verdict} "
        f"a Gram matrix resolves."
    )


def shortage(budget: Budget, among: list[Design], alternatives: list[str]) -> str:
    """``alternatives`` are changes of the arguments that are known to fit."""
    work, need = budget.work, budget.least_need(among)
    text = (
        f"The leanest plan needs {format_bytes(int(budget.enough_for(among)))} in one process, "
        f"and the budget is {format_bytes(int(budget.size))}."
    )
    remedies = ["Raise memory"]
    if 4 * work.chunk_bytes > need:
        text += f" One chunk of A decodes to {format_bytes(int(work.chunk_bytes))}."
        remedies.append("store it in smaller chunks")
    elif work.targets > work.order:
        remedies.append(f"solve for fewer than {work.targets} targets at a time")
    elif 20 * work.order**2 * work.word >= need:
        remedies.append(f"use fewer than {work.order} {'rows' if work.dual else 'columns'}")
    return f"{text} {', or '.join(remedies + alternatives)}."
