"""A plan as the user reads it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask.utils import format_bytes


@dataclass(frozen=True)
class Step:
    name: str
    passes: int
    bytes: int  # of decoded data that those passes read
    memory: int  # the peak that it adds to a process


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
    steps : tuple
        In order, each with a ``name``, ``passes``, the ``bytes`` that they read, and its peak
        ``memory``.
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
    steps: tuple[Step, ...] = ()

    @property
    def memory(self) -> int:
        """The predicted peak in any one process, in bytes."""
        return max(self.client_memory, self.worker_memory)

    def _of_steps(self, steps: Sequence[Step]) -> "Plan":
        """With the totals of these steps, which include its own."""
        passes, memory = sum(step.passes for step in steps), max(step.memory for step in steps)
        grows = memory > self.memory
        return replace(
            self,
            steps=tuple(steps),
            passes=passes,
            seconds=self.seconds * passes / max(1, self.passes),
            client_memory=memory if grows else self.client_memory,
            worker_memory=memory if grows else self.worker_memory,
        )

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
        for number, step in enumerate(self.steps if len(self.steps) > 1 else (), 1):
            read, held = format_bytes(step.bytes), format_bytes(step.memory)
            lines.append(f"step {number}   {step.name}: {step.passes} pass(es), {read}, in {held}")
        return "\n".join([*lines, *(f"- {reason}" for reason in self.reasons)])


def qr_plan(memory: float, budget: float, reasons: tuple[str, ...]) -> Plan:
    """Of a direct solve on one thread, without a cache or a pass."""
    return Plan(
        method="direct",
        form="primal",
        summary="qr",
        sketch_size=None,
        sketch_nonzeros=None,
        inner_sketch_size=None,
        subsolver="factor",
        cache="none",
        blocks=1,
        threads=1,
        processes=1,
        passes=0,
        seconds=1e-3,
        client_memory=int(memory),
        worker_memory=int(memory),
        budget=int(budget),
        reasons=reasons,
    )
