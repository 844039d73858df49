"""What the two Acclaim formats share: decoding, words, numbers, and the order of bones."""

import json
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

FilePath = str | os.PathLike[str]

# The order of the bones in the files of the CMU motion capture database.
_CMU_ORDER = (
    "root lowerback upperback thorax lowerneck upperneck head rclavicle rhumerus rradius rwrist "
    "rhand rfingers rthumb lclavicle lhumerus lradius lwrist lhand lfingers lthumb rfemur rtibia "
    "rfoot rtoes lfemur ltibia lfoot ltoes"
)
_CMU_INDEX = {name: i for i, name in enumerate(_CMU_ORDER.split())}


def in_order(bones: Iterable[str]) -> list[str]:
    """Sort bones as in CMU's files, and any others by name. A file's own order never counts."""
    return sorted(bones, key=lambda name: (_CMU_INDEX.get(name, len(_CMU_INDEX)), name))


# The characters of a number. ``float`` alone would take "1_0", "nan" and other scripts' digits.
_DIGITS = frozenset("0123456789+-.e")


class Line(NamedTuple):
    """A line that is not empty, as lower-case words, with its file and its number from 1."""

    path: str
    number: int
    words: list[str]

    def error(self, problem: str) -> ValueError:
        """An error that names the file and this line, for the caller to raise."""
        return ValueError(f"{self.path}, line {self.number}: {problem}")

    def numbers(self, count: int | None = None) -> list[float]:
        """The words after the first as finite numbers, or only the first ``count`` of those."""
        words = self.words[1:] if count is None else self.words[1 : count + 1]
        try:
            values = list(map(float, words)) if _DIGITS.issuperset("".join(words)) else [math.nan]
        except ValueError:
            values = [math.nan]
        if not math.isfinite(sum(values)):
            raise self.error(
                f"expected finite numbers with a decimal point, got {' '.join(words)[:60]!r}."
            )
        if len(words) < (count or 1):
            raise self.error(
                f"{self.words[0][:30]!r} has {len(words)} numbers after it, and needs "
                f"{count or 'some'}."
            )
        return values


def read_lines(path: FilePath, blanks: str = "") -> list[Line]:
    """Read a file's lines, without comments and empty lines.

    The characters in ``blanks`` count as spaces.
    """
    raw = Path(path).read_bytes()
    # A byte that does not decode is harmless in a comment, and elsewhere fails its line.
    text = raw.decode(json.detect_encoding(raw), errors="replace").rstrip("\x1a").lower()
    rows = re.split(r"\r\n|\r|\n", text.translate(dict.fromkeys(map(ord, blanks), " ")))
    name = os.fspath(path)
    lines = [
        Line(name, i, words)
        for i, row in enumerate(rows, 1)
        if (words := row.partition("#")[0].split())
    ]
    if not lines:
        raise Line(name, len(rows), []).error("the file is empty.")
    return lines
