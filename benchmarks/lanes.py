"""The samplers in float32, beside the last commit that kept the lanes on the first axis.

python -m benchmarks.lanes [WORKLOAD ...]
"""

import os
import sys

from benchmarks import against

BEFORE = "2858660"
FLOORS = {
    "walk5": 4,
    "walk20": 3,
    "walk50": 2,
    "walk_jit": 3,
    "walk_vmap": 3,
    **dict.fromkeys(("walk_10d", "walk_warped", "walk_weighted", "walk_dpp"), 2),
    "gibbs_k20": 5,
    "gibbs_k100": 2,
    "births": 2,
    **dict.fromkeys(("spectral", "nystrom2", "marginal"), 1.5),
    "expectation": 2,
    **dict.fromkeys(("walk200", "walk_rows", "walk_single", "walk_single_jit", "walk_strong"), 1),
}


def main(names: list[str]) -> None:
    against.FLOORS.update({(name, "each"): floor for name, floor in FLOORS.items()})
    os.environ["JAX_ENABLE_X64"] = "0"
    against.main(BEFORE, *(names or FLOORS))
    if not names:
        print("\nIn float64:")
        os.environ["JAX_ENABLE_X64"] = "1"
        against.FLOORS["walk20", "each"] = 1
        against.main(BEFORE, "walk20")


if __name__ == "__main__":
    main(sys.argv[1:])
