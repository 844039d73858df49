"""What the two Acclaim formats share: decoding, words, numbers, and the order of bones."""

import codecs
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

FilePath = str | os.PathLike[str]

_CMU_ORDER = (
    "root lowerback upperback thorax lowerneck upperneck head rclavicle rhumerus rradius rwrist "
    "rhand rfingers rthumb lclavicle lhumerus lradius lwrist lhand lfingers lthumb rfemur rtibia "
    "rfoot rtoes lfemur ltibia lfoot ltoes"
)
_PLACE = {name: i for i, name in enumerate(_CMU_ORDER.split())}
_DIGITS = frozenset("0123456789+-.e")


def in_order(bones: Iterable[str]) -> list[str]:
    """The order of CMU's files, then any other bones by name. A file's own order never counts."""
    return sorted(bones, key=lambda name: (_PLACE.get(name, len(_PLACE)), name))


class Line(NamedTuple):
    """The lower-case words of a line that has some."""

    path: str
    number: int
    words: list[str]

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {problem}")

    def numbers(self, count: int | None = None) -> list[float]:
        """The words after the first, or the first ``count`` of them."""
        words = self.words[1:] if count is None else self.words[1 : count + 1]
        try:  # ``float`` alone would take "1_0", "nan" and other scripts' digits.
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
    """The file's lines, without comments and empty ones. ``blanks`` count as spaces."""
    text = _decode(Path(path).read_bytes()).rstrip("\x1a").lower()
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


def _decode(raw: bytes) -> str:
    """Bytes that do not decode can stay in comments; anywhere else they are an error later."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[:400].count(0) > len(raw[:400]) / 3:  # ASCII in UTF-16, with no mark.
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    return raw.decode(encoding, errors="replace")
