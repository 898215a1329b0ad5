"""A progress bar for terminals and notebooks."""

import sys
import threading
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm.auto import tqdm


def _interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """One bar that restarts with each pass. ``wanted=None`` shows it where a person is watching."""

    def __init__(self, wanted: bool | None) -> None:
        self._bar: tqdm | None = None
        self._lock = threading.Lock()
        self._pass = 0
        self._wanted = wanted or (wanted is None and _interactive())

    def start(self, label: str, blocks: int) -> None:
        if self._wanted and self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets, tqdm falls back to text
                from tqdm.auto import tqdm
            self._bar = tqdm(unit="block", leave=False, file=sys.stderr)
        self._pass += 1
        if self._bar is not None:
            self._bar.set_description_str(f"pass {self._pass}: {label}", refresh=False)
            self._bar.reset(blocks)

    def advance(self, blocks: int) -> None:
        if self._bar is not None:
            with self._lock:
                # Two tasks may share a block.
                self._bar.update(min(blocks, self._bar.total - self._bar.n))

    def note(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
