"""The immutable pytree base class.

``equinox.Module`` does the same job, but refuses an attribute that ``__init__`` assigns with no
annotation, and orders leaves differently. Users' subclasses rely on both.
"""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Iterable
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import numpy as np

_OPEN = "_under_construction"
_MOST_SHOWN = 8  # A larger array prints as its type and shape.


def static(**options: Any) -> Any:
    """Mark a field of a quality or similarity as a fixed choice, not a leaf.

    Its value must be hashable, and a new value compiles again.

    >>> class Power(cd.similarity.Similarity):
    ...     degree: int = cd.static(default=2)
    ...
    ...     def __call__(self, x, y):
    ...         return jnp.sum(x * y, axis=-1) ** self.degree
    >>> jax.tree.leaves(Power(3))
    []
    """
    return dataclasses.field(metadata={"static": True}, **options)


@jax.tree_util.register_static
class StaticValue:
    """Any object as a pytree with no leaves. A function travels so, beside a network's arrays."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StaticValue):
            return False
        return self.value is other.value or (_is_function(self.value) and self.value == other.value)

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __repr__(self) -> str:
        return repr(self.value)


def _is_function(leaf: Any) -> bool:
    """Whether JAX could never trace this leaf. A string counts, as a network may hold one."""
    return callable(leaf) or isinstance(leaf, str)


def _is_held(node: Any) -> bool:
    return isinstance(node, StaticValue)


def _release(node: Any) -> Any:
    return node.value if _is_held(node) and _is_function(node.value) else node


class _Freezing(abc.ABCMeta):
    """Lets ``__init__`` assign attributes, and nothing after it."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        self: Any = object.__new__(cls)  # type: ignore[arg-type]
        vars(self)[_OPEN] = True
        self.__init__(*args, **kwargs)
        del vars(self)[_OPEN]
        return self

    @property
    def __signature__(cls) -> inspect.Signature:
        """That of ``__init__``, which ``__call__`` would hide from ``help``."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        parameters = list(signature.parameters.values())[1:]
        return inspect.Signature(parameters)


@dataclass_transform(eq_default=False, field_specifiers=(static,))
class Module(metaclass=_Freezing):
    """A frozen dataclass whose attributes are pytree children, unless ``static``.

    Unflattening bypasses ``__init__``, so validation never meets a gradient or a
    placeholder. Where ``_holds_functions`` is set, functions among the leaves go into the
    tree's structure, so that plain ``jax.jit`` and ``jax.grad`` take the rest.
    """

    _shown: ClassVar[tuple[str, ...]] = ()  # Properties that ``repr`` lists with the attributes.

    _holds_functions: ClassVar[bool] = False  # Whether a user's callable may be in an attribute.

    def __init_subclass__(cls) -> None:
        inherited = cls.__init__ is not object.__init__
        adds_fields = bool(inspect.get_annotations(cls))
        init = "__init__" not in cls.__dict__ and (adds_fields or not inherited)
        dataclasses.dataclass(cls, init=init, eq=False, repr=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = {field.name for field in fields if field.metadata.get("static")}

        @functools.cache
        def split(*names: str) -> tuple[tuple[str, ...], list[str]]:
            """The names of the children and of the static fields, each in order."""
            return tuple(sorted(set(names) - fixed)), sorted(set(names) & fixed)

        def flatten(self: Module) -> tuple[list[Any], Any]:
            held = vars(self)
            names, static_names = split(*held)
            choices = tuple([(name, held[name]) for name in static_names])
            children = [held[name] for name in names]
            if not cls._holds_functions:
                return children, (names, choices, False)
            if not any(map(_is_function, jax.tree.leaves(children))):
                return children, (names, choices, False)
            hidden = jax.tree.map(lambda x: StaticValue(x) if _is_function(x) else x, children)
            return hidden, (names, choices, True)

        def flatten_with_keys(self: Module) -> tuple[list[tuple[Any, Any]], Any]:
            children, layout = flatten(self)
            keys = map(jax.tree_util.GetAttrKey, layout[0])
            return list(zip(keys, children, strict=True)), layout

        def unflatten(layout: Any, children: Iterable[Any]) -> Module:
            self = object.__new__(cls)
            if layout[2]:
                children = jax.tree.map(_release, list(children), is_leaf=_is_held)
            vars(self).update(zip(layout[0], children, strict=True))
            vars(self).update(layout[1])
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __setattr__(self, name: str, value: Any) -> None:
        if _OPEN not in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one.")
        vars(self)[name] = value

    def __repr__(self) -> str:
        names = [*self._shown, *(name for name in vars(self) if not name.startswith("_"))]
        values = {name: getattr(self, name) for name in names}
        shown = (f"{name}={_brief(value)}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


M = TypeVar("M", bound=Module)


def replace(module: M, **changes: Any) -> M:
    """A copy with some attributes changed, and no validation."""
    new = object.__new__(type(module))
    vars(new).update(vars(module), **changes)
    return new


def _brief(value: Any) -> str:
    if hasattr(value, "_asdict"):
        fields = (f"{name}={_brief(field)}" for name, field in value._asdict().items())
        return f"{type(value).__name__}({', '.join(fields)})"
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array):
        return repr(value)
    if value.size > _MOST_SHOWN:
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), precision=5, separator=", ")
