"""The progress bar of a long eager call."""

import sys
import threading
from typing import Any

from tqdm import tqdm

_DELAY = 2  # Seconds. A call that ends sooner prints nothing.


class _Bar(tqdm):
    """A bar that takes fractions, from any thread, and that does not flood a log."""

    def __init__(self, **options: Any) -> None:
        self._amount, self._adding = 0.0, threading.Lock()
        is_terminal = getattr(sys.stderr, "isatty", bool)()
        self._overwrites = is_terminal or "ipykernel" in sys.modules
        super().__init__(miniters=1, **options)

    def add(self, amount: float) -> None:
        with self._adding:
            self._amount += amount
            self.update(round(self._amount) - self.n)

    def display(self, *args: Any, **kwargs: Any) -> Any:
        """A log keeps every frame, so there the next one waits until the time has doubled."""
        if not self._overwrites:
            self.mininterval = max(self.format_dict["elapsed"], _DELAY)
        return super().display(*args, **kwargs)


def progress_bar(total: int | None, progress: bool | None, unit: str) -> _Bar:
    """Shown always (True), never (False), or after two seconds unless TQDM_DISABLE is set."""
    if progress is None:
        return _Bar(total=total, unit=unit, delay=_DELAY, leave=False)
    return _Bar(total=total, unit=unit, disable=not progress)
