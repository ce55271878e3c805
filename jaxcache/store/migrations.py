"""All that is known of older formats. The rest of the package sees only today's.

Release 0.1 wrote format 1, release 0.2 wrote formats 1 and 2, and release 0.3 wrote format 3. What
they stored opens, but their runs do not resume, so a sweep, a benchmark and a snapshot of training
are marked as `migrated`.

A stored spec leaves out our defaults, and those can change. A migration writes them out, so that
what was stored keeps its meaning.
"""

import ast
import contextlib
import inspect
import json
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcache.errors import InputError
from jaxcache.spec import parser
from jaxcache.spec.parameters import CLASSES, users_classes
from jaxcache.store import arrays
from jaxcache.store.digests import digest
from jaxcache.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 4

Content = dict[str, Any]

# Up to format 3, these classes and users' subclasses of them had these defaults. The start None is
# "single" on drawn demand, and "packed" on a log and in a controller.
_UPPER_BOUND_DEFAULTS = {"solver": "Greedy()", "start": "None"}
_CLASS_DEFAULTS = {
    "UpperBoundPolicy": _UPPER_BOUND_DEFAULTS,
    "CUCB": _UPPER_BOUND_DEFAULTS,
    "CUCBSC": _UPPER_BOUND_DEFAULTS,
    "MCUCBSC": _UPPER_BOUND_DEFAULTS,
    "KLUCB": {"start": "None"},
    "EpsilonGreedy": {"solver": "Greedy()"},
    "Informed": {"solver": "Greedy()"},
    "Myopic": {"solver": "Greedy()"},
    "RiseAndFade": {"last_birth": "50000"},
    "ShotNoise": {"last_birth": "50000"},
}
# Up to format 2, a replay had these defaults.
_LOG_DEFAULTS = {"catalogue": "known", "feedback": "hits"}
_LOG_POLICIES = [
    "CostAwareUCB(Every(10))",
    "MCUCBSC(Every(10))",
    "EpsilonGreedy(0.1, Every(10))",
    "Myopic(Every(10))",
]
# Up to format 3, a replay had these defaults.
_REPLAY_DEFAULTS = {"period": "round", "experiments": 20}
_REPLAY_POLICIES = ["AdaptiveUCB()", "CostAwareUCB()", "MCUCBSC(Every(10), solver=SkipMisfits())"]
_REPLAY_POLICIES_FOR_MISSES = ["LFU()", "OnlineGradient()"]
# Up to format 3, a benchmark's index left these to its suite.
_SCENARIOS = "paper short large reshuffle crossfade rise-and-fade daily shot-noise adversarial"
_SUITE_SCENARIOS = {"standard-1": _SCENARIOS, "standard-2": f"{_SCENARIOS} predictions context"}
_IN_HINDSIGHT = {
    "standard-1": [],
    "standard-2": ["CostAwareUCB, best discount", "LFU, best discount"],
}
_FIRST_VARIABLES = (
    "efficiency reward cost traffic regret sampling_regret switching_regret hits total_requests"
)


def migrate(kind: str, content: Content, source: object) -> Content:
    """A stored file's content, as today's format would hold it.

    Args:
        kind: one of `_MIGRATIONS`. Files of any other kind have not changed.
        content: what the file holds, with its "format".
        source: the file, for messages.

    Raises:
        InputError: if the format is newer than ours, or the content is not of its format.
    """
    found = content.get("format")
    if type(found) is not int or found < 1:
        raise InputError(
            f"{source} has format {found!r:.60}, which jaxcache never wrote. "
            f"Give the bare number {FORMAT}."
        )
    if found > FORMAT:
        raise InputError(
            f"{source} has format {found}, and jaxcache {__version__} reads up to format {FORMAT}. "
            "Upgrade jaxcache."
        )
    if found == FORMAT or kind not in _MIGRATIONS:
        return content
    try:
        return _MIGRATIONS[kind](content, found) | {"format": FORMAT}
    except (LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{source} holds no {kind} ({error!r}). Restore it from a copy, or give another."
        ) from None


def _saved_policies(content: Content, version: int) -> Content:
    keys = content.keys() & {"policy", "start"}
    return content | {key: _policy(content[key], version) for key in keys}


def _snapshot(content: Content, version: int) -> Content:
    return content | {"migrated": True}


def _benchmark(content: Content, version: int) -> Content:
    own = _SUITE_SCENARIOS[content["suite"]].split()
    logs = [name for name in content["scenarios"] if name not in own]
    in_hindsight = _IN_HINDSIGHT[content["suite"]]
    return content | {"logs": logs, "in_hindsight": in_hindsight, "migrated": True}


def _policy(stored: Any, version: int) -> Any:
    if isinstance(stored, str):
        return _spec(stored, version)
    if stored["checksum"] != digest(json.dumps(stored["fields"])):
        return stored  # A new checksum would hide the damage from the policy's reader.
    fields = _with_array_kinds(stored["fields"])
    return stored | {"fields": fields, "checksum": digest(json.dumps(fields))}


def _with_array_kinds(stored: Any) -> Any:
    if isinstance(stored, list):
        return [_with_array_kinds(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if stored.keys() == {"array", "shape", "dtype"}:
        return stored | {"kind": "numpy" if stored["dtype"].endswith("64") else "jax"}
    return {key: _with_array_kinds(item) for key, item in stored.items()}


def _spec(text: str, version: int) -> str:
    """A spec with the defaults of its format written out."""
    label, spec = parser.split_label(text)
    tree = parser.syntax_tree(spec)
    is_changed = False
    for name, call in parser.calls_in(tree):
        given = [keyword.arg for keyword in call.keywords]
        for field, default in _defaults(name, version).items():
            if field not in given:
                call.keywords.append(ast.keyword(field, parser.syntax_tree(default)))
                is_changed = True
    if not is_changed:
        return text
    return f"{label}={ast.unparse(tree)}" if label else ast.unparse(tree)


def _defaults(name: str, version: int) -> dict[str, str]:
    """The specs of the defaults that a class had from us, where today's may be others."""
    if name not in CLASSES:
        return {}
    cls = CLASSES[name]
    defaults = {"solver": "Greedy()"} if version < 3 and _had_greedy(cls) else {}
    ours = [base for base in cls.__mro__ if base not in users_classes(cls)]
    defaults |= _CLASS_DEFAULTS.get(ours[0].__name__, {})
    declared = {field for own in users_classes(cls) for field in vars(own)}
    accepted = inspect.signature(cls).parameters.keys() - declared
    return {field: default for field, default in defaults.items() if field in accepted}


def _had_greedy(cls: type) -> bool:
    """Whether this is a user's class that takes its solver from `Policy`, as `Greedy()` once."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("jaxcache.policies")]
    names = {base.__name__ for base in bases} - {"Strategy", "CountingPolicy", "JointPolicy"}
    return bool(users_classes(cls)) and names == {"Policy"}


def _controller(content: Content, version: int) -> Content:
    saved = content["controller"]
    if content.get("checksum") != digest(json.dumps(saved, sort_keys=True)):
        return content  # A new checksum would hide the damage from the controller's reader.
    if version < 3:
        saved = _controller_of_format_3(saved)
    saved = saved | {"policy": _policy(saved["policy"], version)}
    return {"controller": saved, "checksum": digest(json.dumps(saved, sort_keys=True))}


def _controller_of_format_3(saved: Content) -> Content:
    count = len(saved["sizes"])
    fixed_catalogue = {"features": None, "first": count, "changed": [0] * count, "free": []}
    agent = {name: _array(leaf) for name, leaf in saved["agent"].items()}
    if _has_adaptive_ucb(saved["policy"]):
        agent = _adaptive_states(agent, saved["settings"]["feedback"])
    no_prices: Content = {"prices": {}, "flat_prices": {}}
    return fixed_catalogue | no_prices | saved | {"agent": agent}


def _array(leaf: Content) -> Content:
    if "key" in leaf:
        return {"key": leaf["values"], "impl": leaf["key"]}
    shape = list(np.shape(leaf["values"]))
    return {"array": leaf["values"], "shape": shape, "dtype": leaf["dtype"], "kind": "numpy"}


def _has_adaptive_ucb(policy: Any) -> bool:
    classes = [CLASSES[word] for word in re.findall(r"\w+", json.dumps(policy)) if word in CLASSES]
    return any(base.__name__ == "AdaptiveUCB" for cls in classes for base in cls.__mro__)


def _adaptive_states(agent: Content, feedback: str) -> Content:
    """The agent's arrays, with today's in place of AdaptiveUCB's five memories and their losses."""
    agent = dict(agent)
    for prefix in [name.removesuffix("loss") for name in agent if name.endswith(".loss")]:
        names = [prefix + field for field in ("hits", "exposure", "loss")]
        if all(name in agent for name in names):
            old = [arrays.decode(agent.pop(name)) for name in names]
            new = _adaptive_state(*old, feedback=feedback)
            agent |= {prefix + field: arrays.encode(array) for field, array in new.items()}
    return agent


def _adaptive_state(hits: Any, exposure: Any, loss: Any, *, feedback: str) -> Content:
    """The new state keeps the counts, and trusts the memory that the old one decided by."""
    best = np.argmin(loss + 3 * np.arange(len(loss)))
    trusted = max(best - 1, 0)
    if feedback == "full":
        return {
            "hits": hits,
            "requests": hits.sum(axis=1, keepdims=True),
            "periods": exposure.max(axis=1, keepdims=True),
            "weights": np.where(np.arange(len(loss)) == trusted, 0.96, 0.01).astype(hits.dtype),
            "known": exposure[0] > 0,
        }
    return {
        "hits": hits[[trusted, -1]],
        "exposure": exposure[[trusted, -1]],
        "evidence": np.zeros((2, 2), hits.dtype),
    }


def _sweep_file(content: Content, version: int) -> Content:
    if "log" in content and version < 3:
        content = _LOG_DEFAULTS | {"policy": _LOG_POLICIES} | content
    if "log" in content:
        sees_misses = "full" in np.ravel(content.get("feedback", "full"))
        policies = _REPLAY_POLICIES + (_REPLAY_POLICIES_FOR_MISSES if sees_misses else [])
        content = _REPLAY_DEFAULTS | {"policy": policies} | content
    if "capacities" in content:  # It took the place of `capacity`, and now both are refused.
        content = _without(content, "capacity")
    for key in content.keys() & {"policy", "drift"}:
        content = content | {key: _specs(content[key], version)}
    return content


def _specs(given: object, version: int) -> object:
    """A sweep file's policies or drifts: a spec, or a list or table of them."""
    if isinstance(given, list):
        return [_specs(item, version) for item in given]
    if isinstance(given, dict):
        return {label: _specs(item, version) for label, item in given.items()}
    return _spec(given, version) if isinstance(given, str) else given


def _sweep(content: Content, version: int) -> Content:
    if version < 3:
        content = _sweep_of_format_3(content)
    # Release 0.3 resumed older sweeps, and stored their "defaults" and each "spec" for that.
    policies = [_without(entry, "spec") for entry in content["policies"]]
    return _without(content, "defaults") | {"policies": policies, "migrated": True}


def _without(content: Content, key: str) -> Content:
    return {name: value for name, value in content.items() if name != key}


def _sweep_of_format_3(content: Content) -> Content:
    axes = content["axes"]
    is_replay = "log" in content["sources"]
    if is_replay:
        axes = axes | {"catalogue": axes.get("catalogue", "known")}
    points = []
    for point in content["points"]:
        points.append(point | {"replayed": is_replay or point.get("offline_bound") is not None})
        if point["layout"] == "shuffled":  # With shuffled sizes, the stored number was no bound.
            points[-1]["offline_bound"] = None
    return content | {
        "axes": axes,
        "points": points,
        "policies": [entry | {"solver": _solver(entry["policy"])} for entry in content["policies"]],
        "sources": _data(content["sources"]),
    }


def _solver(name: str) -> str:
    """The solver of a policy with this name in format 1 or 2, or "" if that is not known."""
    spec = re.sub(r"\) as .*", ")", name, flags=re.DOTALL)  # This drops a label.
    quoted = parser.OPAQUE_NAME.sub(lambda opaque: repr(opaque[0]), spec)
    with contextlib.suppress(InputError):  # An eviction rule's name is no spec.
        for called, call in parser.calls_in(parser.syntax_tree(_spec(quoted, 2))):
            for keyword in call.keywords:
                if keyword.arg == "solver":
                    return ast.unparse(keyword.value)
            fields = getattr(CLASSES.get(called), "__dataclass_fields__", {})
            default = getattr(fields.get("solver"), "default", None)
            if hasattr(default, "solve"):
                return repr(default)
    return ""


def _chunk(content: Content, version: int) -> Content:
    terms = content.get("terms")
    return {
        "terms": terms and _data(terms),
        "digest": None,
        "variables": content.get("variables", _FIRST_VARIABLES.split()),
    }


def _results(content: Content, version: int) -> Content:
    """The runs stay as they were stored."""
    results = content["dataset"]
    config = _sweep(json.loads(results.attrs["config"]), version)
    if version < 3:
        results = results.assign_coords(_coordinates_of_format_3(results, config))
    attrs = {"format": FORMAT, "config": json.dumps(config | {"format": FORMAT})}
    return {"dataset": results.assign_attrs(attrs)}


def _coordinates_of_format_3(results: "xr.Dataset", config: Content) -> Content:
    solvers = {entry["policy"]: entry.get("solver", "") for entry in config["policies"]}
    names = results["policy"]
    replayed = all(point["replayed"] for point in config["points"])
    coords: Content = {"priced": False, "replayed": replayed}
    if "offline_bound" in results.coords:
        bound = results["offline_bound"].variable
        coords["replayed"] = replayed or bound.notnull()
        coords["offline_bound"] = bound.where(results["layout"].variable != "shuffled")
    coords["solver"] = names.dims, np.vectorize(solvers.get, [str])(names.values)
    if "log" in config["sources"] and "catalogue" not in results.coords:
        coords["catalogue"] = "known"
    return coords


def _data(sources: Content) -> Content:
    """Without the digests of code and of whole scenarios, which formats 1 and 2 kept here."""
    dropped = ("code of ", "scenario ")
    return {name: value for name, value in sources.items() if not name.startswith(dropped)}


_MIGRATIONS: dict[str, Callable[[Content, int], Content]] = {
    "policy": _saved_policies,
    "tuned": _saved_policies,
    "snapshot": _snapshot,
    "benchmark": _benchmark,
    "controller": _controller,
    "sweep": _sweep,
    "sweep file": _sweep_file,
    "chunk": _chunk,
    "results": _results,
}
