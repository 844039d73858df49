"""Sphinx's settings. The site is the README, the manual, the notebooks and the docstrings.

The source folder is the repository itself, so that the links between Markdown files work both on
the site and in a checkout. No list of pages or of names is kept here. The README's table of pages
gives the order of the manual, and each module's ``__all__`` gives its reference.
"""

import importlib
import inspect
import re
import shutil
from pathlib import Path

import contdpp_jax

ROOT = Path(__file__).parents[1]
MODULES = ["contdpp_jax"] + [
    f"contdpp_jax.{name}"
    for name in (*contdpp_jax.__all__, "numpyro", "plot")
    if inspect.ismodule(getattr(contdpp_jax, name))
]

project = html_title = "contdpp_jax"
release = contdpp_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
html_theme = "furo"
html_show_copyright = html_show_sourcelink = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are stored with their outputs.
autosummary_generate = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Most arguments take any array, so the docstrings give their shapes.
napoleon_use_ivar = True
napoleon_use_rtype = False


def write_reference(app):
    """Write a page for each public module, and remove those of modules that are gone."""
    folder = ROOT / "docs/api"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for path in MODULES:
        module = importlib.import_module(path)
        names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
        title = path.replace("contdpp_jax", "cd")
        lines = [title, "=" * len(title), "", f".. automodule:: {path}", "", ".. autosummary::"]
        lines += ["   :nosignatures:", "", *(f"   {name}" for name in names), ""]
        for name in names:
            if inspect.isclass(getattr(module, name)):
                foreign = "tuple, BaseException, Distribution"
                lines += [f".. autoclass:: {name}", "   :members:", "   :special-members: __call__"]
                lines += [f"   :inherited-members: {foreign}", ""]
            else:
                lines += [f".. autofunction:: {name}", ""]
        (folder / f"{path}.rst").write_text("\n".join(lines), encoding="utf-8")


def table_of_contents(caption, pages):
    return "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""])


def add_navigation(app, page, source):
    if page == "README":
        listed = re.findall(r"(?m)^\|.*\| \[[^]]+\]\((docs/\w+|CHANGELOG)\.md\) \|$", source[0])
        notebooks = [f"notebooks/{path.stem}" for path in ROOT.glob("notebooks/*.ipynb")]
        notebooks.sort(key=lambda name: int(re.search(r"\d+", name)[0]))
        source[0] += table_of_contents("Manual", listed)
        source[0] += table_of_contents("Reference", [f"docs/api/{path}" for path in MODULES])
        source[0] += table_of_contents("Notebooks", notebooks)
    if page == "docs/reference":
        source[0] += "".join(f"\n- [](api/{path}.rst)" for path in MODULES)


def escape_mathematics(app, what, name, thing, options, lines):
    """Outside code, the bars in |x| are mathematics, and not reStructuredText's substitutions."""
    is_example = False
    for i, line in enumerate(lines):
        is_example = line.lstrip().startswith(">>>") or (is_example and bool(line.strip()))
        if not is_example:
            lines[i] = re.sub(r"(``.*?``)|\|", lambda found: found[1] or r"\|", line)


def skip_fields(app, what, name, thing, skip, options):
    """A class's docstring describes its fields, so only its methods and properties are listed."""
    return True if not (inspect.isroutine(thing) or isinstance(thing, property)) else None


def copy_front_page(app, exception):
    if exception is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", escape_mathematics)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("build-finished", copy_front_page)
