"""A model of a GPU program's time, from XLA's optimised code. It ignores arithmetic."""

import math
import re
from typing import NamedTuple

import numpy as np

from benchmarks.accelerators.trips import Trips

LAUNCH_SECONDS, WAIT_SECONDS, BYTES_PER_SECOND = 3e-6, 10e-6, 3.35e12  # Assumed, not measured.

_NO_KERNEL = {
    *("parameter", "constant", "bitcast", "opt-barrier"),
    *("tuple", "get-tuple-element", "copy-done", "async-done"),
}


class Cost(NamedTuple):
    """A wait is the host reading from the device whether to go on with a loop, or which branch.

    XLA puts a conditional in its CUDA graph, where one more launch chooses the branch. The host
    waits for it only if a branch holds a loop or a solver.
    """

    launches: float
    waits: float
    written: float  # Bytes. An update in place counts as none.

    @property
    def seconds(self) -> float:
        """Each byte is taken to be written once and read once."""
        traffic = 2 * self.written / BYTES_PER_SECOND
        return self.launches * LAUNCH_SECONDS + self.waits * WAIT_SECONDS + traffic


def cost_of(hlo: str, trips: Trips) -> Cost:
    """Of one run of the module whose text is ``hlo``."""
    blocks = re.findall(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL)
    lines = {name: body.splitlines() for _, name, body in blocks}
    launch, wait = np.array(Cost(1, 0, 0)), np.array(Cost(0, 1, 0))

    def breaks_graph(name: str) -> bool:
        text = "\n".join(lines[name])
        called = set(re.findall(r"%[\w.-]+", text)) & lines.keys()
        is_direct = re.search(r" while\(|solver|triangular", text) is not None
        return is_direct or any(map(breaks_graph, called))

    def total(name: str) -> np.ndarray:
        return sum(map(instruction, lines[name]))

    def runs(site: str, index: int, name: str) -> np.ndarray:
        """A body that never ran is not read, since the loops in it have no counts."""
        return trips[site, index] * total(name) if trips[site, index] else np.zeros(3)

    def instruction(line: str) -> np.ndarray:
        label, rest = line.split(" = ", 1)
        result, operation = re.match(r"(.*?[\]})]) ([a-z][\w-]*)\(", rest).groups()
        inner = {role: name for role, name in re.findall(r"(\w+)=(%[\w.-]+)", rest)}
        site = ["", *re.findall(r"site\d+", rest)][-1]
        if operation in _NO_KERNEL:
            return np.zeros(3)
        if operation == "call":
            return total(inner["to_apply"])
        if operation == "conditional":
            if listed := re.search(r"branch_computations=\{([^}]*)", rest):
                branches = listed[1].split(", ")
            else:
                branches = inner["false_computation"], inner["true_computation"]
            choice = wait if any(map(breaks_graph, branches)) else launch
            return choice + sum(runs(site, i, branch) for i, branch in enumerate(branches))
        if operation == "while":
            if counted := re.search(r"known_trip_count\D*(\d+)", rest):
                return int(counted[1]) * total(inner["body"])
            questions = (1 + trips[site, 0]) * (total(inner["condition"]) + wait)
            return questions + runs(site, 0, inner["body"])
        in_place = "scatter" in label or "update_slice" in label.replace("-", "_")
        return np.array(Cost(1, 0, 0 if in_place else _size(result)))

    return Cost(*total(next(name for entry, name, _ in blocks if entry)))


def _size(types: str) -> int:
    """The bytes of arrays written as in ``(f32[8,2]{1,0}, pred[8]{0})``."""
    total = 0
    for kind, shape in re.findall(r"(\w+)\[([\d,]*)\]", types):
        bits = int(re.sub(r"\D", "", kind) or 8)
        total += bits // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
    return total
