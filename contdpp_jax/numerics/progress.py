"""The progress bar of a long eager call."""

from tqdm import tqdm

_DELAY = 2  # Seconds. A call that ends sooner prints nothing.


def progress_bar(total: int, progress: bool | None, unit: str) -> tqdm:
    """Shown always (True), never (False), or after two seconds unless TQDM_DISABLE is set."""
    if progress is None:
        return tqdm(total=total, unit=unit, delay=_DELAY, leave=False)
    return tqdm(total=total, unit=unit, disable=not progress)
