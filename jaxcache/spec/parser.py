"""From a spec such as "MCUCBSC(Sqrt([0.5, 1, 2]))" to objects. Nothing in the text is ever run."""

import ast
import dataclasses
import inspect
import itertools
import math
import re
from collections.abc import Callable
from typing import Any

from jaxcache.errors import InputError, unknown
from jaxcache.spec.parameters import CLASSES, Component

MAX_SETTINGS = 100_000
MAX_LENGTH = 2_000_000
MAX_DEPTH = 20
OPAQUE_NAME = re.compile(r"<\w+ [0-9a-f]{12}>")
READERS: dict[str, Callable[[str], Component]] = {}  # Functions that a spec may call with a path.
_EVICTION_RULES = ("ARC", "S3FIFO", "SIEVE")  # libCacheSim has these, and jaxcache has no class.


def expand(text: str, kind: type[Component] = Component) -> list[Any]:
    """Every object of `kind` that a spec describes. A list given to a parameter is a grid axis.

    Example:
        >>> expand("Every([1, 10])")
        [Every(1), Every(10)]
    """
    tree = syntax_tree(text)
    _count(tree, 0)
    parts = _values(tree, kind)
    for part in parts:
        if not isinstance(part, kind):
            known = ", ".join(_public_classes(kind))
            raise InputError(f"{part!r:.80} is not a {_noun(kind)}. Choose from: {known}.")
    return parts


def parse(text: str, kind: type[Component] = Component) -> Any:
    """The one object of `kind` that a spec describes."""
    first, *others = expand(text, kind)
    if others:
        raise InputError(f"{text!r:.80} has {len(others) + 1} settings. Give one, without a list.")
    return first


def split_label(text: str) -> tuple[str, str]:
    """The label and the spec in "NAME=CUCB()". The label is "" if there is none."""
    match = re.fullmatch(r"([^(=]+)=(.*)", text, re.DOTALL)
    return (match[1].strip(), match[2]) if match else ("", text)


def syntax_tree(text: str) -> ast.expr:
    """A spec as Python parses it."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"A spec has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        if name := OPAQUE_NAME.search(text):
            raise InputError(
                f"{name[0]} names weights or a function, and cannot build them. "
                "Save the policy, and write load_policy('PATH')."
            ) from None
        reason = getattr(error, "msg", "it nests too deeply")
        raise InputError(
            f"Cannot read {text!r:.80}: {reason}. Write it as in Python: MCUCBSC(Every(10))."
        ) from None


def calls_in(tree: ast.expr) -> list[tuple[str, ast.Call]]:
    """Each call with the name that it calls, the outermost first."""
    return [(_name(node.func), node) for node in ast.walk(tree) if isinstance(node, ast.Call)]


def _count(node: ast.expr, depth: int) -> int:
    """How many values `node` describes, so that too many are refused before any is built."""
    if depth > MAX_DEPTH:
        raise InputError(f"A spec nests more than {MAX_DEPTH} levels deep. Flatten it.")
    total = 1
    if isinstance(node, ast.List):
        total = sum(_count(item, depth + 1) for item in node.elts)
    elif isinstance(node, ast.Call) and _name(node.func) in CLASSES:
        arguments = _arguments(node, _class(node.func, Component))
        total = math.prod(_count(value, depth + 1) for value in arguments.values())
    if total > MAX_SETTINGS:
        raise InputError(
            f"A spec has {total:,} settings, and the limit is {MAX_SETTINGS:,}. Shorten its lists."
        )
    return total


def _values(node: ast.expr, kind: type[Component] = Component) -> list[Any]:
    if isinstance(node, ast.List):
        if not node.elts:
            raise InputError("A spec has an empty list. Give at least one value.")
        return [value for item in node.elts for value in _values(item, kind)]
    if isinstance(node, ast.Call) and (name := _name(node.func)) in READERS:
        if len(node.args) != 1 or node.keywords:
            raise InputError(f"{name} takes one path. Write {name}('PATH').")
        return [READERS[name](path) for path in _values(node.args[0])]
    if isinstance(node, ast.Call):
        cls = _class(node.func, kind)
        arguments = _arguments(node, cls)
        grid = itertools.product(*map(_values, arguments.values()))
        return [_build(cls, dict(zip(arguments, values, strict=True))) for values in grid]
    if isinstance(node, ast.Name) and node.id.lower() in ("nan", "inf"):
        return [float(node.id)]
    if isinstance(node, ast.Name | ast.Attribute):
        name = _class(node, kind).__name__
        raise InputError(f"{name} needs its brackets. Write {name}().")
    try:
        return [ast.literal_eval(node)]
    except (ValueError, TypeError, RecursionError):
        raise InputError(
            f"A spec holds numbers, text, lists and calls, not a {type(node).__name__} "
            f"(column {node.col_offset + 1}). Write the value out."
        ) from None


def _build(cls: type[Component], arguments: dict[str, Any]) -> Component:
    """A spec writes 1000.0 as 1000, so a field that is declared with floats gets them back."""
    for field in dataclasses.fields(cls):
        declared = set(re.findall(r"\w+", str(field.type)))
        has_floats = isinstance(field.default, float) or declared & {"int", "float"} == {"float"}
        if has_floats and field.name in arguments:
            arguments[field.name] = _as_floats(arguments[field.name])
    return cls(**arguments)


def _as_floats(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_as_floats, value))
    return float(str(value)) if type(value) is int else value  # Through text, a huge one is inf.


def _arguments(call: ast.Call, cls: type[Component]) -> dict[str, ast.expr]:
    """The call's arguments by name. A list given to a per-file parameter is no axis."""
    signature = inspect.signature(cls)
    keywords = {str(keyword.arg): keyword.value for keyword in call.keywords}
    for name in keywords:
        if name not in signature.parameters:
            raise unknown(f"{cls.__name__} parameter", name, signature.parameters)
    try:
        arguments = signature.bind(*call.args, **keywords).arguments
    except TypeError as error:
        usage = ", ".join(
            f"{name}=..." if parameter.kind == parameter.KEYWORD_ONLY else name
            for name, parameter in signature.parameters.items()
        )
        raise InputError(f"{cls.__name__}: {error}. Write {cls.__name__}({usage}).") from None
    for field in dataclasses.fields(cls):
        node = arguments.get(field.name)
        if field.metadata.get("list") and isinstance(node, ast.List):
            arguments[field.name] = ast.Tuple(node.elts, col_offset=0)
    return arguments


def _name(node: ast.expr) -> str:
    """`jc.Every` and `Every` are the same."""
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "?")


def _class(node: ast.expr, kind: type[Component]) -> type[Component]:
    name = _name(node)
    if name not in CLASSES:
        if name.upper().replace("_", "") in _EVICTION_RULES:
            raise InputError(
                f"{name} is one of libCacheSim's eviction rules. Give --eviction {name}, or "
                f"eviction={name!r} in Python."
            )
        error = unknown(_noun(kind), name, _public_classes(kind))
        raise InputError(f"{error} A class of your own needs --import FILE.py.")
    if missing := _lacking(CLASSES[name]):
        advice = "Define that in it"
        if missing == ["schedule"]:
            advice += ", as in `schedule: jc.Schedule = jc.Every(10)`"
        raise InputError(f"The class {name} has no {' and no '.join(missing)}. {advice}.")
    return CLASSES[name]


def _lacking(cls: Any) -> list[str]:
    return sorted({*cls.__abstractmethods__, *cls.__abstractvars__})


def _public_classes(kind: type[Component]) -> list[str]:
    return [name for name, cls in CLASSES.items() if issubclass(cls, kind) and not _lacking(cls)]


def _noun(kind: type[Component]) -> str:
    return {"Component": "name", "Strategy": "policy"}.get(kind.__name__, kind.__name__.lower())
