"""The progress bar."""

import sys
import time
from typing import Any

_DELAY = 2.0  # seconds


def _is_watched() -> bool:
    terminal = getattr(sys.stderr, "isatty", lambda: False)()
    return terminal or "ipykernel" in sys.modules


class Progress:
    """Counts evaluations towards those planned so far. tqdm is imported only to be shown."""

    def __init__(self, show: bool | None, done: int) -> None:
        self._due = time.perf_counter() + _DELAY * (show is None)
        self._show = _is_watched() if show is None else show
        self._bar: Any = None
        self._done, self._total, self._status = done, done, ""

    def plan(self, done: int, total: int, status: str) -> None:
        """Begin a step that ends at `total` evaluations."""
        self._total, self._status = total, status
        self.advance(done - self._done)

    def advance(self, evaluations: int) -> None:
        """Count a finished chunk."""
        self._done += evaluations
        if not self._show or time.perf_counter() < self._due:
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(
                total=self._total, initial=self._done, unit=" points", unit_scale=True, leave=False
            )
        self._bar.total = self._total
        self._bar.set_postfix_str(self._status, refresh=False)
        self._bar.update(self._done - self._bar.n)

    def close(self) -> None:
        """Take the bar away."""
        if self._bar is not None:
            self._bar.close()
