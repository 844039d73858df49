"""This library beside its peers, in one run. Name rows on the command line to run only those."""

import functools
import json
import os
import subprocess
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp

from benchmarks import peers
from benchmarks.common import duration, print_table, steady


@functools.cache
def ours(name: str, x64: bool = True) -> dict[str, float]:
    settings = {**os.environ, "JAX_ENABLE_X64": str(int(x64 and jax.default_backend() != "tpu"))}
    command = [sys.executable, "-m", "benchmarks.workloads", name]
    output = subprocess.run(
        command, env=settings, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    return json.loads(output.splitlines()[-1])


@functools.cache
def dppy_plane() -> tuple[float, float]:
    return peers.dppy(2, 0.5, 64, 20, 256)


nuts = functools.cache(peers.nuts)

# Further tables, each a module of its own.
PARTS = (
    "growth",
    "transforms",
    "traced",
    "training",
    "choosing",
    "embeddings",
    "ensembles",
    "integration",
    "spatial",
    "large",
    "mixtures",
    "matern",
    "gradients",
    "numerics",
    "lanes",
    "against",
)
ROWS = {
    "walk": ("the walk, Matérn 3/2, k = 20", "DPPy, 48 × 48", peers.dppy_matern, 4, 20),
    "spectral": ("`spectral`, d = 2, k = 20", "DPPy, 64 × 64", lambda: dppy_plane()[0], 100, 500),
    "cold": (
        "the first 1,000 of those, from cold",
        "DPPy",
        lambda: 1000 * dppy_plane()[0] + dppy_plane()[1],
        4,
        10,
    ),
    "nystrom1": (
        "`nystrom`, d = 1, k = 10, rank 64",
        "DPPy, 1,024",
        lambda: peers.dppy(1, 0.2, 1024, 10, 64)[0],
        30,
        150,
    ),
    "nystrom2": (
        "`nystrom`, d = 2, k = 20, rank 256",
        "DPPy, 64 × 64",
        lambda: dppy_plane()[0],
        15,
        100,
    ),
    "marginal": ("`from_marginal`, 100 points", "spatstat", peers.spatstat, 300, 1000),
    "gibbs": ("`Gibbs`, k = 15, an update", "SciPy `brentq`", peers.scipy_gibbs, 15, 100),
    "rff": (
        "`rff`, d = 62, k = 50, rank 256",
        "`inverse_cdf`, 10 × (k = 5)",
        lambda: 10 * ours("rff_inverse")["each"],
        100,
        None,
    ),
    "mixture": ("`RepulsiveMixture(6)`, an effective draw", "NumPyro NUTS", nuts, 3, 10),
    "mixture_wide": ("the same with 128 chains, thinned by 3", "NumPyro NUTS", nuts, 3, 10),
}


def rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        work, peer, measure, floor, goal = ROWS[name]
        workload, field = ("spectral", "cold") if name == "cold" else (name, "each")
        double, single, theirs = ours(workload), ours(workload, False), measure()
        yield [
            work,
            duration(double[field]),
            f"{peer}: "
            f"{'skipped, as R or spatstat is absent' if theirs is None else duration(theirs)}",
            "" if theirs is None else f"**{theirs / double[field]:,.1f}×**",
            f"{floor}× / {f'{goal:,}×' if goal else '-'}",
            duration(single[field]),
            f"{double['compile']:.1f} s",
            f"{double['peak'] / 1e6:.0f} MB",
        ]


def matmul_share() -> str:
    """The products that `rff` cannot avoid, against one large product on this machine."""
    square = jnp.ones((2048, 2048))
    rate = 2 * 2048**3 / steady(lambda: jnp.matmul(square, square, precision="highest"))[0]
    proposals = 256 * sum(1 / n for n in range(1, 51))
    needed = 2 * proposals * (128 * 62 + 256 * 50 + 50 * 50) / ours("rff")["each"]
    share = f"{needed / rate:.0%} of the {rate / 1e9:.0f} of a large product"
    return f"`rff` runs at {needed / 1e9:.1f} GFLOP/s, {share}."


def main(names: list[str]) -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The workloads share the device.
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    header = [
        "Work",
        "Ours",
        "Peer",
        "Ratio",
        "Floor / goal",
        "Float32",
        "Set-up and compile",
        "Peak memory",
    ]
    print_table(header, rows([name for name in names if name not in PARTS]))
    if "rff" in names:
        print("\n" + matmul_share())
    for part in (name for name in names if name in PARTS):
        sys.stdout.flush()  # A fresh process, so that the peers do not set its peak memory.
        subprocess.run([sys.executable, "-m", f"benchmarks.{part}"], check=True)


if __name__ == "__main__":
    main(sys.argv[1:] or [*ROWS, *PARTS])
