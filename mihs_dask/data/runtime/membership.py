"""The workers of a cluster: waiting for them, checking their code, and what holds them up."""

import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
from dask.typing import Key
from dask.utils import format_bytes, parse_timedelta
from distributed import Client

from mihs_dask._version import CODE_DIGEST, __version__
from mihs_dask.data.unstable import ask_scheduler
from mihs_dask.errors import ClusterError, log

POLL_SECONDS = 0.25  # between looks at the cluster's health
_QUIET_SECONDS = 5  # of waiting, before it is shown
_HOW_TO_WAIT = "To wait longer, use dask.config.set({'mihs.timeout': '30m'})."


class Room(NamedTuple):
    held: float = 0.0  # the memory that a worker holds already
    free_disk: float = 0.0


def _probe() -> Callable[..., tuple[str, float, float]]:
    expected = CODE_DIGEST

    # Nested, so that it is pickled by value and also runs where the package is missing.
    def code_and_room(dask_worker: Any = None) -> tuple[str, float, float]:
        from importlib import import_module

        try:
            found = f"version {import_module('mihs_dask').__version__}"
            digest = getattr(import_module("mihs_dask._version"), "CODE_DIGEST", None)
            if digest != expected:
                return f"{found}, code {digest}" if digest else found, 0, 0
            import_module("mihs_dask.api")  # its libraries count as memory that is held
            held = import_module("mihs_dask.data.runtime.cache").held_by_others()
            folder = dask_worker and dask_worker.local_directory
            disk = import_module("mihs_dask.data.runtime.limits").free_scratch(folder)
            return f"{found}, code {digest}", held, disk
        except Exception as error:
            return f"no usable mihs_dask ({error})", 0, 0

    return code_and_room


class Membership:
    def __init__(self, client: Client) -> None:
        self._client = client
        self.patience = parse_timedelta(dask.config.get("mihs.timeout", "60s"))

    def ask(self, question: str, **arguments: object) -> Any:
        try:
            if self._client.status != "running":
                raise OSError(f"the client is {self._client.status}")
            return ask_scheduler(self._client, question, self.patience, **arguments)
        except (OSError, RuntimeError, AttributeError) as error:
            raise ClusterError(
                f"The scheduler does not answer ({type(error).__name__}: {error}). "
                f"Restart it and rerun; with checkpoint=, the solve resumes."
            ) from error

    def details(self) -> dict[str, Any]:
        return dict(self.ask("identity", n_workers=-1)["workers"])

    def running(self) -> dict[str, int]:
        """The threads of each worker that takes tasks. Waits until there is one."""
        began = time.monotonic()
        demand, shown = None, False
        try:
            while not (workers := self.ask("ncores_running")):
                # An adaptive cluster starts a worker only for a task that waits.
                demand = demand or self._client.submit(int, key=f"mihs-wait-{uuid.uuid4().hex}")
                waited = time.monotonic() - began
                if waited > self.patience:
                    cause = self.holdups(lambda _: True)[0] or "start some"
                    raise ClusterError(
                        f"The cluster has had no workers that take tasks for {self.patience:g} s: "
                        f"{cause}. {_HOW_TO_WAIT}"
                    )
                if not shown and waited > min(_QUIET_SECONDS, self.patience / 2):
                    log.warning("mihs_dask is waiting for workers, for up to %g s.", self.patience)
                    shown = True
                time.sleep(POLL_SECONDS)
        finally:
            if demand is not None:
                demand.release()
        return dict(workers)

    def check_code(self, workers: list[str] | None, scheduler: bool = False) -> dict[str, Room]:
        """Refuse processes with other code."""
        found = self._client.run(_probe(), workers=workers, on_error="ignore")
        codes = {address: code for address, (code, *_) in found.items()}
        if scheduler:  # it unpickles the tasks
            codes["the scheduler"] = self._client.run_on_scheduler(_probe())[0]
        ours = f"version {__version__}, code {CODE_DIGEST}"
        wrong = [f"{who} has {code}" for who, code in codes.items() if code != ours]
        if wrong:
            raise ClusterError(
                f"The scheduler and every worker need the client's mihs_dask ({ours}), but "
                f"{'; '.join(wrong[:5])}. Install the same there, and restart them."
            )
        return {address: Room(*room) for address, (_, *room) in found.items()}

    def holdups(self, is_ours: Callable[[Key], bool]) -> tuple[str, bool, bool]:
        """Which workers the pass waits for and why; whether any is paused, and any busy."""
        processing, reasons = self.ask("processing"), []
        paused = busy = False
        assigned = {address for address, keys in processing.items() if any(map(is_ours, keys))}
        for address, worker in self.details().items():
            keys = processing.get(address, ())
            others = len(keys) - sum(map(is_ours, keys))
            if assigned and address not in assigned:
                continue
            if worker["status"] == "paused":
                used = format_bytes(worker["metrics"]["memory"])
                limit = format_bytes(worker["memory_limit"])
                reasons.append(f"{address} is paused, with {used} of {limit} of memory in use")
                paused = True
            elif others:
                reasons.append(f"{address} is busy with {others} other task(s)")
                busy = True
            elif keys:
                reasons.append(f"{address} is still running {len(keys)} task(s)")
        more = f"; and {len(reasons) - 5} more" if reasons[5:] else ""
        return "; ".join(reasons[:5]) + more, paused, busy


class Stall:
    """Tells of a pass that makes no progress, and ends one that waits for a paused worker."""

    def __init__(self, members: Membership, is_ours: Callable[[Key], bool]) -> None:
        self._members, self._is_ours = members, is_ours
        self._keys: set[Key] | None = None
        self._since = self._looked = time.monotonic()
        self._quiet = min(_QUIET_SECONDS, members.patience / 2)
        self._shown_after = 0.0

    def check(self) -> None:
        members, now = self._members, time.monotonic()
        if now - self._looked < self._quiet / 4:
            return
        processing = members.ask("processing").values()
        keys = {key for found in processing for key in found if self._is_ours(key)}
        self._looked = now
        if keys != self._keys:
            self._keys, self._since, self._shown_after = keys, now, 0.0
        if (waited := now - self._since) < self._quiet:
            return
        reasons, paused, busy = members.holdups(self._is_ours)
        message = f"The pass has made no progress for {waited:.0f} s: {reasons or 'it is queued'}."
        if paused and waited > members.patience:
            raise ClusterError(f"{message} Free memory there, or add workers. {_HOW_TO_WAIT}")
        # A long task of our own is no news until it has taken as long as the user would wait.
        if (paused or busy or waited > members.patience) and waited > 2 * self._shown_after:
            log.warning("mihs_dask: %s", message)
            self._shown_after = waited
