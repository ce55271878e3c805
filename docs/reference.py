"""Write the docstrings into api.md, below its index: python docs/reference.py."""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import jaxcache as jc
from jaxcache.env.controller import Changes
from jaxcache.env.env import Observation
from jaxcache.env.gym import GymEnv, GymVectorEnv
from jaxcache.logs.fit import Fit
from jaxcache.logs.log import Skipped
from jaxcache.policies.network_facts import NetworkFacts
from jaxcache.tuning.objective import Gradient
from jaxcache.tuning.search import Visit
from jaxcache.tuning.tuned import CurvePoint, Estimate

PAGE = Path(__file__).with_name("api.md")
MARK = "<!-- docs/reference.py writes the rest of this page from the docstrings. -->"
LISTS = {"Args": "Arguments", "Attributes": "Attributes", "Raises": "Raises"}
RETURNED = (Changes, CurvePoint, Estimate, Fit, Gradient, NetworkFacts, Observation, Skipped, Visit)


def page() -> str:
    index = PAGE.read_text("utf-8").partition(MARK)[0]
    parts = [index + MARK]
    for prefix, module in (
        ("jc", jc),
        *((f"jc.{n}", getattr(jc, n)) for n in ("plots", "theory", "tuning")),
    ):
        named = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        parts.append(f"## In `{prefix}`")
        parts += [entry(name, each) for name, each in named.items() if callable(each)]
    parts += ["## Other types", "Your code gets these from jaxcache. Read their fields by name."]
    parts += [entry(each.__name__, each) for each in RETURNED]
    parts += ["## Gymnasium", "Import these from `jaxcache.env.gym`."]
    parts += [entry(each.__name__, each) for each in (GymEnv, GymVectorEnv)]
    return "\n\n".join(parts) + "\n"


def entry(name: str, thing: object, level: int = 3) -> str:
    """A heading, a signature and a docstring, and the same for each documented member."""
    parts = [f"{'#' * level} `{name}`"]
    if callable(thing) and thing is not jc.InputError:
        parts.append(f"```text\n{signature(name, thing)}\n```")
    parts.append(markdown(inspect.getdoc(thing) or ""))
    if inspect.isclass(thing):
        for member, value in vars(thing).items():
            is_code = inspect.isroutine(value) or isinstance(value, property)
            own = getattr(thing, member, None)
            if is_code and not member.startswith("_") and own.__doc__:
                parts.append(entry(f"{name}.{member}", own, level + 1))
    return "\n\n".join(filter(None, parts))


def signature(name: str, thing: object) -> str:
    """Without annotations, which would hide the names and defaults."""
    shown = [
        each.replace(annotation=each.empty, default=default_of(each))
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    text = name + str(inspect.Signature(shown)).replace("=Ellipsis", "=...").replace(
        "=<factory>", "=..."
    )
    return textwrap.fill(text, 96, subsequent_indent="    ", break_on_hyphens=False)


def default_of(parameter: inspect.Parameter) -> object:
    """A default whose text would have an address in it is left unsaid."""
    is_opaque = " at 0x" in repr(parameter.default) or parameter.default is dataclasses.MISSING
    return ... if is_opaque else parameter.default


def markdown(docstring: str) -> str:
    """Google's sections become lists, and a doctest becomes a block of code."""
    parts = []
    for block in re.split(r"\n\n(?=\S)", docstring):
        title, body = re.fullmatch(r"(?:(\w+):\n)?(.*)", block, re.DOTALL).groups()
        body = textwrap.dedent(body)
        if title == "Example":
            parts.append(f"```pycon\n{body}\n```")
        elif title in LISTS:
            items = (item.partition(": ") for item in re.split(r"\n(?=\S)", body))
            rows = [f"- `{names}`: {plain(text)}" for names, _, text in items]
            parts.append(f"**{LISTS[title]}**\n\n" + "\n".join(rows))
        else:
            parts.append((f"**{title}** " if title else "") + plain(body, joined=bool(title)))
    return "\n\n".join(parts)


def plain(text: str, joined: bool = True) -> str:
    """Shapes and formulas stay text, where Markdown would take them for links or emphasis."""
    text = " ".join(text.split()) if joined else text
    pieces = re.split(r"(`[^`]*`)", text)
    pieces[::2] = [re.sub(r"([\[*<])", r"\\\1", piece) for piece in pieces[::2]]
    return "".join(pieces)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
