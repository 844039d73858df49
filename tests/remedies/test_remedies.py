"""Doing what a message says gives a result, and does not lead to another message.

A row maps some words of a message to a call that gets it, and then to a call for each remedy. A
remedy is given the message, so that it can read a suggested value from it.
"""

import ast
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import contdpp_jax as cd
from tests.remedies import choosing, data, ensembles, inputs, routes
from tests.tables import cases

ROWS = routes.ROWS | inputs.ROWS | data.ROWS | choosing.ROWS | ensembles.ROWS
USUAL = "cannot see how large its sets are", "so it has no spectrum. Use its .kernel."

# Words of the texts that have no row, by the reason for that.
WITHOUT_A_ROW = {
    "it is a part of a message that has one": [
        "NUTS would sample the wrong posterior.",
        "in place of the kernel. A tolerance=",
        "The draws have one on a spectrum",
        "cannot be checked. ",
    ],
    "tests/reading/test_packages.py follows it, with packages that are not always installed": [
        "has a physical unit, which would be dropped"
    ],
    "it is a fit's report on its result": [
        "No repulsion was found",
        "where all covariates are 0",
        "each step of this fit may take a minute",
        "The largest eigenvalue is at its limit",
        "The fitted kernel passes its",
        "no standard errors and no test of",
        "A Newton step would still gain",
    ],
    "it is about motion capture, and mostly about a damaged file": [
        "Is this an .asf file?",
        "Is this an .amc file?",
        "may be cut short",
        "Frames are missing or out of order",
        "Index one frame",
    ],
    "it guards against rare events, which no input here brings about at will": [
        "by so little that it passes on the host",
        "JAX has no CPU device",
        "The sampler broke down",
        "Some draws ran out of proposals",
        "Some draws needed a Hermite function",
        "Some draws came out as NaN",
        "Some draws met a density above",
        "Some draws met a trend",
    ],
}


@pytest.mark.lenient
@pytest.mark.parametrize("words", cases([(words,) for words in ROWS], USUAL.__contains__))
def test_each_remedy_gives_a_result(words):
    failing, *remedies = ROWS[words]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*{re.escape(words)}")
        with pytest.raises((ValueError, Warning), match=re.escape(words)) as caught:
            failing()
        for remedy in remedies:
            results = jax.tree.leaves(remedy(str(caught.value)))
            assert results and all(np.isfinite(leaf).all() for leaf in results)


def texts(node):
    """Each string in a module that is no docstring, with {} for the values that it shows."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(v.value if isinstance(v, ast.Constant) else "{}" for v in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def test_each_message_with_a_second_sentence_has_a_row():
    known = [*ROWS, *(words for listed in WITHOUT_A_ROW.values() for words in listed)]
    pieces = [piece for words in known for piece in (words[:24], words[-24:])]
    missing = [
        text
        for path in Path(cd.__file__).parent.rglob("*.py")
        for text in texts(ast.parse(path.read_text(encoding="utf-8")))
        if re.search(r"\. [A-Z{]", text) and not any(piece in text for piece in pieces)
    ]
    assert not missing
