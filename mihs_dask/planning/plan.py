"""What a solve will do, as the user sees it."""

from dataclasses import dataclass

from dask.utils import format_bytes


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
        What the first pass builds: "gram", "qr", or the name of a sketch.
    sketch_size, sketch_nonzeros, inner_sketch_size : int or None
    subsolver : {"factor", "aab"}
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
        summary = {"gram": "Gram matrix", "qr": "streaming QR"}.get(self.summary)
        summary = summary or f"{self.summary} sketch of {self.sketch_size} rows, {self.subsolver}"
        lines = [
            f"method   {self.method} ({self.form} form, {summary})",
            f"work     blocks: {self.blocks}, threads: {self.threads}, processes: {self.processes}",
            f"cache    {self.cache}",
            f"passes   about {self.passes}, in about {self.seconds:.2g} s",
            f"memory   up to {format_bytes(self.memory)} a process, of {format_bytes(self.budget)}",
        ]
        return "\n".join([*lines, *(f"- {reason}" for reason in self.reasons)])
