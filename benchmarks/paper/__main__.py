"""Run the experiments of Affandi, Fox and Taskar (2013): print the tables, save the figures."""

import argparse
import warnings
from pathlib import Path

import jax

import contdpp_jax as cd
from benchmarks.paper import approximation, clusters, mixing, mixtures, poses

EXPERIMENTS = {
    "approximation": approximation,
    "mixing": mixing,
    "mixtures": mixtures,
    "clusters": clusters,
    "poses": poses,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--data", type=Path, help="a folder with acidity.csv, enzyme.csv and mocap/; see docs/paper.md"
)
parser.add_argument("--out", type=Path, default=Path("build/paper"), help="where the figures go")
parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", cd.TruncationWarning)  # That distance is what is measured.
warnings.filterwarnings("ignore", "The prior outweighs")  # It is the paper's.
arguments.out.mkdir(parents=True, exist_ok=True)
for name in arguments.only:
    print(f"\n## {name}")
    EXPERIMENTS[name].main(arguments.data, arguments.out)
