"""Why a design was chosen, or what to do if none fits, in words."""

import math

from dask.utils import format_bytes

from mihs_dask.planning.costs import Hints
from mihs_dask.planning.workload import Workload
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
    if design.request.float32:
        reasons.append("The sketch is kept in float32: it only guides the float64 gradients.")
    if design.preconditioned:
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


def remedy(work: Workload, need: float, alternatives: list[str]) -> str:
    """``alternatives`` are changes of the arguments that are known to fit."""
    if 4 * work.chunk_bytes > need:
        size = format_bytes(int(work.chunk_bytes))
        return f"One chunk of A decodes to {size}: store it in smaller chunks, or raise memory."
    if work.targets > work.order:
        return f"Raise memory, or solve for fewer than {work.targets} targets at a time."
    if 20 * work.order**2 * work.word >= need:
        fewer = f"use fewer than {work.order} {'rows' if work.dual else 'columns'}"
        alternatives = [fewer, *alternatives]
    return ", or ".join(["Raise memory", *alternatives]) + "."
