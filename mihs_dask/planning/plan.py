"""A plan, or the lack of one, as the user reads it."""

import math
from dataclasses import dataclass

from dask.utils import format_bytes

from mihs_dask.planning.costs import Hints
from mihs_dask.planning.workload import Workload
from mihs_dask.solvers.base import Design


@dataclass(frozen=True)
class Plan:
    """The choices behind a solve, with their reasons and predictions. Print it.

    Attributes
    ----------
    method : str
        The name of the method.
    form : {"primal", "dual"}
        Whether the passes fold over blocks of rows or of columns.
    summary : str
        What the first pass builds: "diagonal", "gram", "qr", or the name of a sketch.
    sketch_size, sketch_nonzeros, inner_sketch_size : int or None
    subsolver : {"factor", "aab", "none"}
    cache : {"memory", "disk", "none"}
    blocks, threads, processes : int
    passes : int
        Predicted, as are the rest.
    seconds : float
    client_memory, worker_memory : int
        Peak bytes that the solve adds to a process. On threads they are the same process.
    budget : int
        The bytes allowed in a process that runs tasks.
    reasons : tuple of str
    """

    method: str
    form: str
    summary: str
    sketch_size: int | None
    sketch_nonzeros: int | None
    inner_sketch_size: int | None
    subsolver: str
    cache: str
    blocks: int
    threads: int
    processes: int
    passes: int
    seconds: float
    client_memory: int
    worker_memory: int
    budget: int
    reasons: tuple[str, ...]

    @property
    def memory(self) -> int:
        """The predicted peak in any one process, in bytes."""
        return max(self.client_memory, self.worker_memory)

    def __repr__(self) -> str:
        names = {"gram": "Gram matrix", "qr": "streaming QR", "diagonal": "column norms"}
        summary = names.get(self.summary)
        summary = summary or f"{self.summary} sketch of {self.sketch_size} rows, {self.subsolver}"
        lines = [
            f"method   {self.method} ({self.form} form, {summary})",
            f"work     blocks: {self.blocks}, threads: {self.threads}, processes: {self.processes}",
            f"cache    {self.cache}",
            f"passes   about {self.passes}, in about {self.seconds:.2g} s",
            f"memory   up to {format_bytes(self.memory)} a process, of {format_bytes(self.budget)}",
        ]
        return "\n".join([*lines, *(f"- {reason}" for reason in self.reasons)])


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
    elif design.aab and getattr(design.method, "subsolver", "") == "auto":
        reasons.append("A factor of the sketch does not fit in memory, so AAb_Solver is used.")
    if throttled:
        reasons.append("Fewer blocks are in flight than there are threads, to fit in memory.")
    if not work.known:
        reasons.append(f"The row count is unknown, and taken to be about {work.length}.")
    return reasons


def remedy(work: Workload, need: float, penalised: bool, by_krylov: bool) -> str:
    if 4 * work.chunk_bytes > need:
        size = format_bytes(int(work.chunk_bytes))
        return f"One chunk of A decodes to {size}: store it in smaller chunks, or raise memory."
    if work.targets > work.order:
        return f"Raise memory, or solve for fewer than {work.targets} targets at a time."
    if by_krylov or 20 * work.order**2 * work.word < need:
        return "Raise memory."
    fewer = f"Raise memory, or use fewer than {work.order} {'rows' if work.dual else 'columns'}"
    fewer += "." if penalised else ", or set lam > 0 to allow a smaller sketch."
    return f"{fewer} If A is well-conditioned, method='krylov' needs far less."
