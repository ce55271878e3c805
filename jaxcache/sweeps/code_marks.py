"""A digest of users' code, so that a stored sweep notices an edit. It is part of the stored format."""

import dataclasses
import dis
import functools
import inspect
import re
from collections.abc import Iterator
from types import CodeType
from typing import Any

import jax
import numpy as np

from jaxcache import checks
from jaxcache.parts.parameters import Part, spell, users_classes
from jaxcache.store.storage import digest, portable


def code_marks(part: Any) -> dict[str, str]:
    """For each user's class in `part`: its methods and constants, with what they name in the same file."""
    return {
        cls.__name__: digest(*_texts(cls, {base.__module__ for base in users_classes(cls)}, {}))
        for cls in _users_classes_in(part)
    }


def _users_classes_in(part: Any) -> Iterator[type]:
    if isinstance(part, Part):
        if users_classes(type(part)):
            yield type(part)
        for name in _fields(part):
            yield from _users_classes_in(getattr(part, name))


def _texts(value: Any, modules: set[str], seen: dict[int, Any]) -> Iterator[str]:
    """What `value` holds. Functions and classes from other modules count by name alone."""
    value = inspect.unwrap(value) if callable(value) else value  # Through jit and other decorators.
    if isinstance(value, int | float | str | bytes | range | np.generic | None):
        yield spell(portable(value) if isinstance(value, float) else value)
    elif isinstance(value, set | frozenset):
        yield from sorted(digest(*_texts(item, modules, {})) for item in value)
    elif isinstance(value, np.ndarray | jax.Array):
        yield "" if checks.traced(value) else digest(repr(portable(_numbers(value)).tolist()))
    elif id(value) in seen:
        yield f"as number {list(seen).index(id(value))}"
    else:
        seen[id(value)] = value
        if inspect.isfunction(value) and value.__module__ in modules:
            yield _source(value)
        elif callable(value):
            yield getattr(value, "__name__", "")
        for name, member in _members(value, modules).items():
            yield str(name)
            yield from _texts(member, modules, seen)


def _numbers(array: Any) -> Any:
    return jax.random.key_data(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else array


def _members(value: Any, modules: set[str]) -> dict[Any, Any]:
    """The values that decide what `value` does."""
    if isinstance(value, tuple | list | dict):
        return value if isinstance(value, dict) else dict(enumerate(value))
    if isinstance(value, property | classmethod | functools.partial):
        return {name: getattr(value, name, None) for name in ("fget", "__func__", "func", "args", "keywords")}
    if isinstance(value, Part):
        return {repr(value): list(_users_classes_in(value))}
    if inspect.isfunction(value) and value.__module__ in modules:
        named = {name: value.__globals__[name] for name in _globals(value.__code__) if name in value.__globals__}
        held = (*(cell.cell_contents for cell in value.__closure__ or ()), *(value.__defaults__ or ()))
        return named | dict(enumerate(held)) | (value.__kwdefaults__ or {})
    if inspect.isclass(value):
        own = [cls for cls in value.__mro__ if cls.__module__ in modules]
        return {f"{cls.__name__}.{name}": vars(cls)[name] for cls in own for name in _own_names(cls)}
    if type(value).__module__ in modules:
        return {"class": type(value)} | getattr(value, "__dict__", {})
    return {}


def _own_names(cls: type) -> list[str]:
    """Methods and constants. A field's value is in the spelling, so its default counts only if it is a function."""
    spelt = {name for name in _fields(cls) if not callable(getattr(cls, name, None))}
    return sorted(name for name in vars(cls).keys() - spelt if not re.match("__(?!call__)|_abc_|_is_protocol", name))


def _fields(thing: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []


def _source(function: Any) -> str:
    try:
        return "\n".join(line.rstrip() for line in inspect.getsource(function).splitlines())
    except (OSError, UnicodeError, SyntaxError):
        return repr([(code.co_code, code.co_names, _constants(code)) for code in _with_inner(function.__code__)])


def _constants(code: CodeType) -> list[Any]:
    return [constant for constant in code.co_consts if not inspect.iscode(constant)]


def _globals(code: CodeType) -> list[str]:
    steps = (step for inner in _with_inner(code) for step in dis.get_instructions(inner))
    return sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"})


def _with_inner(code: CodeType) -> list[CodeType]:
    """A function's code, and that of the lambdas and functions inside it."""
    return [code, *(each for inner in code.co_consts if inspect.iscode(inner) for each in _with_inner(inner))]
