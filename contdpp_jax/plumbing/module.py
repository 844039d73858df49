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

# An instance has an attribute of this name only while its ``__init__`` runs.
_OPEN = "_under_construction"


def static(**options: Any) -> Any:
    """Mark a field of a quality or a similarity as a fixed choice, and not a pytree leaf.

    The field's value is static under ``jit``, so it may set a shape or choose a Python branch, and
    it has no gradient. It must be hashable, and each new value causes a new compilation.

    Args:
        **options: Keywords for ``dataclasses.field``, such as ``default``.

    Returns:
        A dataclass field, to assign to an annotated name in the body of the class.

    Examples:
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
    """A wrapper that makes any object a pytree with no leaves.

    It lets a function pass through ``jit`` beside arrays, as the activation of a network must.
    Functions and strings are compared by equality, and anything else by identity.
    """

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


def _is_wrapped(node: Any) -> bool:
    return isinstance(node, StaticValue)


def _unwrapped(node: Any) -> Any:
    """Return the function or string that flattening wrapped, and any other node as it is."""
    return node.value if _is_wrapped(node) and _is_function(node.value) else node


class _Freezing(abc.ABCMeta):
    """A metaclass that lets ``__init__`` assign attributes, and nothing after it."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        self: Any = object.__new__(cls)  # type: ignore[arg-type]
        vars(self)[_OPEN] = True
        self.__init__(*args, **kwargs)
        del vars(self)[_OPEN]
        return self

    @property
    def __signature__(cls) -> inspect.Signature:
        """The signature of ``__init__``, which ``__call__`` would hide from ``help``."""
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
        """Make each subclass a dataclass, and register it as a pytree."""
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
            """Return the children, and a layout of three parts.

            The layout holds the children's names, the static fields with their values, and whether
            any function was wrapped in a ``StaticValue``.
            """
            attributes = vars(self)
            names, static_names = split(*attributes)
            choices = tuple([(name, attributes[name]) for name in static_names])
            children = [attributes[name] for name in names]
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
                children = jax.tree.map(_unwrapped, list(children), is_leaf=_is_wrapped)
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
    """Return a copy of ``module`` with some attributes changed, and no validation."""
    new = object.__new__(type(module))
    vars(new).update(vars(module), **changes)
    return new


def _brief(value: Any) -> str:
    """Format an attribute for ``repr``, in a short form if it is a large array."""
    if hasattr(value, "_asdict"):
        fields = (f"{name}={_brief(field)}" for name, field in value._asdict().items())
        return f"{type(value).__name__}({', '.join(fields)})"
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array):
        return repr(value)
    most_shown = 8  # A larger array prints as its type and shape.
    if value.size > most_shown:
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), precision=5, separator=", ")
