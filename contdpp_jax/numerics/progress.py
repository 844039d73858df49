"""The progress bar of a long eager call."""

from tqdm import tqdm

_DELAY = 2  # Seconds. A call that ends sooner prints nothing.


def progress_bar(total: int, progress: bool | None, unit: str) -> tqdm:
    """Shown always (True), never (False), or once two seconds have passed (None)."""
    return tqdm(
        total=total,
        unit=unit,
        disable=progress is False,
        delay=0 if progress else _DELAY,
        leave=bool(progress),
    )
