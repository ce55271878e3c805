"""A digest of the program that JAX traces from a function.

Whatever the function reads, from wherever, is in its program as an operation or a constant. Names,
comments and line numbers are not.
"""

import re
import weakref
from collections.abc import Callable, Iterable
from typing import cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxcache.spec.opaque import fingerprint, is_key
from jaxcache.spec.parameters import as_leaves
from jaxcache.store.digests import digest, portable

# JAX hands out the same jaxpr for as long as it caches a trace, so each is read only once.
_DIGESTS: weakref.WeakKeyDictionary[ClosedJaxpr | Jaxpr, str] = weakref.WeakKeyDictionary()


class _CallbackError(Exception):
    """The program calls back into Python."""


def program_digest(function: Callable[..., object], *arguments: object) -> str | None:
    """The digest of `function`'s program for arguments of these shapes, whatever their values.

    It is None if the program calls back into Python, since tracing cannot see what happens there.
    """
    jaxpr = eqx.filter_make_jaxpr(function)(*as_leaves(arguments))[0]
    try:
        return _text(jaxpr)
    except _CallbackError:
        return None


def values_digest(tree: object) -> str:
    """The digest of the numbers in a pytree."""
    leaves = jax.tree.leaves(as_leaves(tree))
    return digest(*(_text(leaf) for leaf in leaves if eqx.is_array_like(leaf)))


def _text(value: object) -> str:
    """JAX's own printing will not do: it leaves constants out, and has names and addresses."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        if value not in _DIGESTS:
            _DIGESTS[value] = _jaxpr_digest(value)
        return _DIGESTS[value]
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_text, value))})"
    if is_key(value):
        return fingerprint(value)
    if hasattr(value, "__array__"):
        return fingerprint(portable(np.asarray(value)))
    return "a function" if callable(value) else re.sub(r"0x[0-9a-f]+", "", repr(value))


def _jaxpr_digest(program: ClosedJaxpr | Jaxpr) -> str:
    # Later versions of JAX have one class for both kinds.
    jaxpr = cast(Jaxpr, getattr(program, "jaxpr", program))
    numbers: dict[Var, int] = {}

    def names(atoms: Iterable[Var | Literal]) -> str:
        return " ".join(
            f"{atom.aval}={_text(atom.val)}"
            if isinstance(atom, Literal)
            else f"{atom.aval}#{numbers.setdefault(atom, len(numbers))}"
            for atom in atoms
        )

    lines = [_text(getattr(program, "consts", [])), names([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        operation = equation.primitive.name
        if operation.endswith("_callback") and operation != "debug_callback":
            raise _CallbackError
        settings = [item for item in sorted(equation.params.items()) if item[0] != "name"]
        variables = names([*equation.invars, *equation.outvars])
        lines.append(f"{operation} {variables} {_text(settings)}")
    return digest("\n".join(lines), names(jaxpr.outvars))
