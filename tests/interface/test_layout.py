"""A folder uses another through plainly named things. import-linter checks their order."""

import ast
from collections import defaultdict
from pathlib import Path

import contdpp_jax

PACKAGE = Path(contdpp_jax.__file__).parent
STANDARD = {"_asdict", "_replace", "_getframe"}  # Of named tuples, and of ``sys``.


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in STANDARD


def test_no_folder_reads_another_folders_private_members():
    defined, read = defaultdict(set), defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        folder = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                    defined[folder].add(name)
                case ast.Name(id=name, ctx=ast.Store()) | ast.Attribute(attr=name, ctx=ast.Store()):
                    defined[folder].add(name)
                case ast.Attribute(attr=name) | ast.alias(name=name) if is_private(name):
                    read[folder].add(name)
    assert read["kernels"]
    assert not {f: names - defined[f] for f, names in read.items() if names - defined[f]}
