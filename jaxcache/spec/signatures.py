"""Keywords are declared once. Functions that pass them on show them in their signatures."""

import inspect
from collections.abc import Callable
from typing import Any


def keywords_of(function: Callable, *but: str) -> dict[str, Any]:
    """A function's public parameters with their defaults, or None where there is none."""
    return {
        name: None if each.default is each.empty else each.default
        for name, each in inspect.signature(function).parameters.items()
        if each.kind != each.VAR_KEYWORD and not name.startswith("_") and name not in but
    }


def shows(keywords: dict[str, Any]) -> Callable:
    """A decorator that puts these keywords and defaults in place of `**settings` in a signature."""

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in keywords.items()
            if name not in signature.parameters
        ]
        parameters = sorted(own + added, key=lambda each: (each.kind, each in own))
        function.__signature__ = signature.replace(parameters=parameters)
        return function

    return decorate
