"""Every public callable describes each of its arguments and its result, in Google's style.

Ruff checks the sections that are there. It cannot tell which names are public, so this finds the
sections that are missing.
"""

import inspect
import re

import pytest

from tests.interface.test_docs import MODULES, members


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("contdpp_jax")


def public_things(module):
    """Functions and classes, and the methods and properties that we wrote for those classes."""
    for name, public in members(module).items():
        yield name, public
        for attribute in dir(public) if inspect.isclass(public) else ():
            if attribute.startswith("_") and attribute != "__call__":
                continue
            owner = next(base for base in (*public.__mro__, type) if attribute in vars(base))
            found = getattr(public, attribute)
            is_method = inspect.isroutine(found) and is_ours(found)
            if is_ours(owner) and (is_method or isinstance(found, property)):
                yield f"{name}.{attribute}", found


def omissions(thing):
    text = inspect.getdoc(thing)
    if not text:
        return ["a docstring"]
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Warning)):
        return []
    signature = inspect.signature(thing)
    sections = "".join(re.findall(r"(?m)^(?:Args|Attributes):\n((?:(?: .*)?\n)+)", text + "\n"))
    described = set(re.findall(r"(?m)^    \*{0,2}(\w+):", sections))
    wanted = [name for name in signature.parameters if name != "self" and name[0] != "_"]
    missing = [] if inspect.isabstract(thing) else [n for n in wanted if n not in described]
    has_result = not inspect.isclass(thing) and signature.return_annotation is not None
    return missing + ["Returns:"] * (has_result and "\nReturns:\n" not in text)


@pytest.mark.parametrize("module", MODULES, ids=lambda m: m.__name__)
def test_arguments_and_results_are_described(module):
    assert not {name: lack for name, thing in public_things(module) if (lack := omissions(thing))}
