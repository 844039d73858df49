"""The progress bar of a long eager call."""

import sys
import threading
from typing import Any

from tqdm import tqdm

# The seconds before a bar appears by default, so that a short call prints nothing. It is also the
# shortest time between two updates in a log.
_DELAY = 2


class _Bar(tqdm):
    """A bar that accepts fractional progress from any thread, and that does not flood a log."""

    def __init__(self, **options: Any) -> None:
        self._amount = 0.0
        self._adding = threading.Lock()
        is_terminal = getattr(sys.stderr, "isatty", bool)()
        self._overwrites = is_terminal or "ipykernel" in sys.modules
        super().__init__(miniters=1, **options)

    def add(self, amount: float) -> None:
        """Advance by ``amount`` units. The bar shows the total, rounded to a whole number."""
        with self._adding:
            self._amount += amount
            self.update(round(self._amount) - self.n)

    def display(self, *args: Any, **kwargs: Any) -> Any:
        """Draw the bar. A log keeps every update, so there the next waits until time doubles."""
        if not self._overwrites:
            self.mininterval = max(self.format_dict["elapsed"], _DELAY)
        return super().display(*args, **kwargs)


def progress_bar(total: int | None, progress: bool | None, unit: str) -> _Bar:
    """Return a bar of ``total`` units, to be used as a context manager.

    It is always shown if ``progress`` is True, and never if that is False. With None it appears
    after two seconds, unless the environment sets TQDM_DISABLE.
    """
    if progress is None:
        return _Bar(total=total, unit=unit, delay=_DELAY, leave=False)
    return _Bar(total=total, unit=unit, disable=not progress)
