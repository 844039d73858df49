"""Every example in the README, the manual and the docstrings runs."""

import doctest
import json
import re
import subprocess
import sys
import types
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import contdpp_jax as cd
from contdpp_jax import __main__ as demo

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [cd, cd.quality, cd.similarity, cd.finite, cd.diagnostics, cd.mocap, cd.plot, cd.numpyro]
MODULES += [cd.spatial, cd.ensembles]


def snippets(page):
    return re.findall(r"(?s)```python\n(.*?)```", page.read_text(encoding="utf-8"))


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.lenient
@pytest.mark.parametrize("page", [p for p in PAGES if snippets(p)], ids=lambda p: p.name)
def test_snippets(page):
    namespace = {}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def members(module):
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: p for name, p in found.items() if not isinstance(p, types.ModuleType)}


def test_each_public_name_has_an_example():
    assert not [n for m in MODULES for n, p in members(m).items() if ">>>" not in p.__doc__]


@pytest.mark.exhaustive
@pytest.mark.parametrize("module", MODULES, ids=lambda m: m.__name__)
def test_docstring_examples_run(module, tmp_path):
    runner = doctest.DocTestRunner()
    names = {"cd": cd, "jax": jax, "jnp": jax.numpy, "np": np, "folder": tmp_path}
    for name, public in members(module).items():
        for example in doctest.DocTestFinder().find(public, name, globs=names):
            runner.run(example)
    pyplot.close("all")
    assert runner.tries and not runner.failures


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert demo.main() == 0
    assert "sets a second" in capsys.readouterr().out and (tmp_path / demo.PICTURE).exists()


BARE = """
import sys
sys.modules.update(matplotlib=None, numpyro=None, shapely=None)
import jax
settings = dict(jax.config.values)
import contdpp_jax as cd
from contdpp_jax.mocap import read_amc
assert not jax.live_arrays() and all(jax.config.values[k] == v for k, v in settings.items())
assert cd.spatial.Window.box(0, 2).area == 2
ring = [[0, 0], [1, 0], [0, 1]]
for use in (lambda: cd.plot, lambda: cd.numpyro, lambda: cd.spatial.Window(ring)):
    try:
        use()
    except ImportError as error:
        print(error)
"""


def test_importing_is_inert_and_a_missing_extra_says_what_to_install():
    result = subprocess.run([sys.executable, "-c", BARE], capture_output=True, text=True, cwd=ROOT)
    for package in ("matplotlib", "numpyro", "shapely"):
        assert f"pip install {package}" in result.stdout, result.stderr


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_is_stored_with_small_clean_outputs(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    # Pictures of many thousands of points do not compress.
    most = 500_000 if "spatial" in path.name else 250_000
    assert path.stat().st_size < most
