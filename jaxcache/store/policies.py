"""A policy as JSON: its spec if that builds it, and else its fields. Nothing stored is run."""

import contextlib
import dataclasses
import inspect
import json
import os
import sys
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.policies.strategy import Strategy
from jaxcache.rules.rule import Rule
from jaxcache.solvers.solver import Solver
from jaxcache.spec import parser
from jaxcache.spec.opaque import fingerprint
from jaxcache.spec.parameters import CLASSES, alike
from jaxcache.store import arrays, formats
from jaxcache.store.digests import digest

TUNED = "tuned.json"

PolicyJson = str | dict[str, Any]


def save_policy(policy: Strategy, path: str | os.PathLike[str]) -> None:
    """Write a policy or a rule, with its weights, to one JSON file. Every field keeps its type.

    Args:
        policy: its fields may hold numbers, text, tuples, lists, dicts, arrays, Equinox modules,
            and functions from `jax.nn` or from the top level of its own file.
        path: the file. If the write fails, an earlier file stays as it was.

    Raises:
        InputError: if the policy would not come back as it is.

    Example:
        >>> import jaxcache as jc, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.save_policy(jc.Myopic(jc.Every(5)), f"{folder}/policy.json")
        ...     jc.load_policy(f"{folder}/policy.json")
        Myopic(Every(5))
    """
    formats.write(checks.path("path", path), {"policy": to_json(policy)})


def load_policy(path: str | os.PathLike[str]) -> Strategy:
    """Read a saved policy. A spec may call this too: `--policy "load_policy('policy.json')"`.

    Args:
        path: a file that `save_policy` wrote, or a folder that tuning wrote.

    Returns:
        The policy. A class of your own must be defined or imported first.

    Raises:
        InputError: if the file is damaged, is of a newer release, or names an unknown class.
    """
    path = checks.path("load_policy's path", path)
    file = path / TUNED if path.is_dir() else path
    content = formats.read(file, "policy")
    try:
        return from_json(content.get("policy"))
    except InputError as error:
        raise InputError(f"Cannot load {file}. {error}") from None


parser.READERS["load_policy"] = load_policy


def with_solver(policy: Strategy, solver: Solver) -> Strategy:
    """`policy` with another solver. A wrapper such as `Independent` passes it on."""
    if isinstance(policy, Rule):  # It uses no solver.
        return policy
    fields = {field.name: getattr(policy, field.name) for field in dataclasses.fields(policy)}
    if "solver" in fields:
        return _filled(type(policy), fields | {"solver": solver})
    if isinstance(fields.get("policy"), Strategy):
        return _filled(type(policy), fields | {"policy": with_solver(fields["policy"], solver)})
    raise InputError(f"{policy!r:.80} fixes its solver. Make that a field, or leave solver out.")


def to_json(policy: Strategy) -> PolicyJson:
    """What `from_json` builds `policy` from. One that would not come back is refused now."""
    if not isinstance(policy, Strategy):
        raise InputError(f"policy is {policy!r:.60}. Give a policy object, such as jc.Neural().")
    spec = repr(policy)
    # A user's __init__ may take other arguments than the spec has, and fail in any of these ways.
    with contextlib.suppress(ValueError, TypeError, AttributeError):
        if _same(from_json(spec), policy):
            return spec
    fields = _encoded(policy)
    stored = {"name": spec[:200], "fields": fields, "checksum": digest(json.dumps(fields))}
    if not alike(from_json(stored), policy):
        raise InputError(
            f"{spec:.80} cannot be saved, as it would come back as another. "
            "Give its classes names of their own."
        )
    return stored


def from_json(stored: object) -> Strategy:
    """The policy that `to_json` was given."""
    if isinstance(stored, str):
        if any(name in parser.READERS for name, _ in parser.calls_in(parser.syntax_tree(stored))):
            raise InputError(f"It holds {stored!r:.80}, and no policy. Save the policy itself.")
        return parser.parse(stored, Strategy)
    if not isinstance(stored, dict) or "fields" not in stored:
        raise InputError("It holds no policy. Give a file that save_policy or tuning wrote.")
    if stored.get("checksum") != digest(json.dumps(stored["fields"])):
        raise InputError("The policy has changed since it was saved. Restore it from a copy.")
    return _decoded(stored["fields"])


def _same(first: Strategy, second: Strategy) -> bool:
    """Alike, and of the same types throughout."""
    return alike(first, second) and fingerprint(first) == fingerprint(second)


def _encoded(value: Any) -> Any:
    if eqx.is_array(value):
        return arrays.encode(value)
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, eqx.Module):
        names = [field.name for field in dataclasses.fields(value)]
        fields = {name: _encoded(getattr(value, name)) for name in names}
        return {"class": type(value).__name__, "from": _package(type(value)), "fields": fields}
    if type(value) in (tuple, list):
        return {type(value).__name__: list(map(_encoded, value))}
    if type(value) is dict:
        return {"dict": [[_encoded(key), _encoded(item)] for key, item in value.items()]}
    for name, function in _functions().items():
        if function is value:
            return {"function": name}
    raise InputError(
        f"A policy that holds {value!r:.60} cannot be saved. Give it numbers, text, arrays, "
        "Equinox modules, and functions from jax.nn or from the top level of its own file."
    )


def _decoded(stored: Any) -> Any:
    match stored:
        case {"key": _} | {"array": _}:
            return arrays.decode(stored)
        case {"class": name, "from": package, "fields": fields}:
            cls = _class(name, package, set(fields))
            return _filled(cls, {field: _decoded(value) for field, value in fields.items()})
        case {"tuple": items}:
            return tuple(map(_decoded, items))
        case {"list": items}:
            return list(map(_decoded, items))
        case {"dict": pairs}:
            return {_decoded(key): _decoded(item) for key, item in pairs}
        case {"function": name} if name in _functions():
            return _functions()[name]
        case {"function": name}:
            raise InputError(f"The function {name} is not defined. Import the file that has it.")
    return stored


def _class(name: str, package: str, fields: set[str]) -> type:
    named = [cls for cls in _subclasses(eqx.Module) if cls.__name__ == name]
    classes = [cls for cls in named if _package(cls) == package]
    if not classes:
        raise InputError(
            f"The class {name} is not defined. Define it first, or give --import FILE.py."
        )
    # Of several classes with one name the latest is meant, as in a spec.
    cls = CLASSES[name] if CLASSES.get(name) in classes else classes[-1]
    if changed := fields ^ {field.name for field in dataclasses.fields(cls)}:
        raise InputError(
            f"{name} had other fields when it was saved ({', '.join(sorted(changed))}). "
            "Load it with the code that saved it."
        )
    return cls


def _filled(cls: Any, fields: dict[str, Any]) -> Any:
    """As JAX rebuilds a pytree: without `__init__`, which may take other arguments."""
    module = object.__new__(cls)
    vars(module).update(fields)
    return module


def _package(cls: type) -> str:
    """A user's class is found by its name alone, since a script's module has no lasting name."""
    package = cls.__module__.partition(".")[0]
    return package if package in ("jaxcache", "equinox") else ""


def _subclasses(cls: Any) -> Iterator[Any]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


def _functions() -> dict[str, Any]:
    """All that a file may name: activations, and the functions beside a user's policy."""
    public = {name: each for name, each in vars(jax.nn).items() if not name.startswith("_")}
    found = {f"jax.nn.{name}": each for name, each in public.items() if callable(each)}
    for name in ("sin", "cos", "exp", "log1p", "abs", "square"):
        found[f"jax.numpy.{name}"] = getattr(jnp, name)
    found["identity"] = inspect.signature(eqx.nn.MLP).parameters["final_activation"].default
    for cls in _subclasses(Strategy):
        if not _package(cls) and cls.__module__ in sys.modules:
            functions = inspect.getmembers(sys.modules[cls.__module__], inspect.isfunction)
            found |= {name: each for name, each in functions if each.__module__ == cls.__module__}
    return found
