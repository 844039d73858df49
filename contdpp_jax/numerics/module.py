"""The immutable pytree base class."""

import abc
import dataclasses
import inspect
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

_OPEN = "_under_construction"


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
    placeholder.
    """

    def __init_subclass__(cls) -> None:
        inherited = cls.__init__ is not object.__init__
        adds_fields = bool(inspect.get_annotations(cls))
        init = "__init__" not in cls.__dict__ and (adds_fields or not inherited)
        dataclasses.dataclass(cls, init=init, eq=False, repr=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = {field.name for field in fields if field.metadata.get("static")}

        def flatten(self: Module) -> tuple[list[tuple[Any, Any]], Any]:
            items = sorted(vars(self).items())
            children = [(name, value) for name, value in items if name not in fixed]
            choices = tuple(item for item in items if item[0] in fixed)
            keyed = [(jax.tree_util.GetAttrKey(n), value) for n, value in children]
            return keyed, (tuple(name for name, _ in children), choices)

        def unflatten(layout: Any, children: Iterable[Any]) -> Module:
            self = object.__new__(cls)
            vars(self).update(zip(layout[0], children, strict=True))
            vars(self).update(layout[1])
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __setattr__(self, name: str, value: Any) -> None:
        if _OPEN not in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable; build a new one.")
        vars(self)[name] = value

    def __repr__(self) -> str:
        shown = (
            f"{name}={_brief(value)}"
            for name, value in vars(self).items()
            if not name.startswith("_") and value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, and no validation."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **changes)
        return new


def _brief(value: Any) -> str:
    if hasattr(value, "_asdict"):
        fields = (f"{name}={_brief(field)}" for name, field in value._asdict().items())
        return f"{type(value).__name__}({', '.join(fields)})"
    if isinstance(value, jax.core.Tracer) or not isinstance(value, jax.Array):
        return repr(value)
    if value.size > 8:
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), precision=5, separator=", ")
