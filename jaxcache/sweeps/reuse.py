"""Which stored runs a sweep may use: those whose digest is the one that they would have now."""

import dataclasses
import sys
from pathlib import Path
from typing import Literal

from jaxcache.errors import InputError
from jaxcache.store import formats, storage
from jaxcache.sweeps import chunks, folder
from jaxcache.sweeps.chunks import ChunkFile
from jaxcache.sweeps.runner import Runner
from jaxcache.sweeps.table import ResultTable

IfChanged = Literal["refuse", "redo", "keep"]

# For each chunk that "keep" has accepted, by its checksum, the digest that it was accepted for.
KEPT = "kept.json"
_OUT_OF_DATE = "out of date"


class ChangedError(InputError):
    """Stored runs may not be what the sweep computes now."""


@dataclasses.dataclass
class Survey:
    """A folder's chunks, sorted by their digests."""

    same: list[ChunkFile] = dataclasses.field(default_factory=list)
    changed: list[ChunkFile] = dataclasses.field(default_factory=list)
    unusable: dict[Path, str] = dataclasses.field(default_factory=dict)  # Each with the reason.
    digests_now: dict[str, str | None] = dataclasses.field(default_factory=dict)  # By checksum.


def survey(out: Path, table: ResultTable, runner: Runner) -> Survey:
    """Read the folder's chunks. Nothing is run or written."""
    found = Survey()
    files = list(chunks.read_all(out, table, found.unusable))
    kept = _read_kept(out)
    for file, now in zip(files, runner.digests([file.chunk for file in files]), strict=True):
        found.digests_now[file.checksum] = now
        if now is not None and now in (file.digest, kept.get(file.checksum)):
            found.same.append(file)
        else:
            found.changed.append(file)
    return found


def restore(out: Path, table: ResultTable, runner: Runner, if_changed: IfChanged) -> bool:
    """Fill the table from a locked folder, and set aside what it cannot use.

    Returns:
        Whether every chunk had the digest that it would have now.

    Raises:
        ChangedError: if one had not, and `if_changed` is "refuse". Nothing is moved then.
    """
    found = survey(out, table, runner)
    if found.changed and if_changed == "refuse":
        raise _refusal(out, found)
    accepted = found.changed if if_changed == "keep" else []
    stale = found.changed if if_changed == "redo" else []

    # The results go first, so that they never stand for runs that are being redone.
    if stale or not (found.same or accepted):
        for name in (folder.RESULTS, folder.SUMMARY, folder.PLOTS):
            if place := storage.set_aside(out / name, out):
                print(f"{out / name} was moved to {place}.", file=sys.stderr)
    for path, reason in (found.unusable | {file.path: _OUT_OF_DATE for file in stale}).items():
        if reason == chunks.OUTSIDE:
            print(f"{path} is {reason}, and is not used.", file=sys.stderr)
        else:
            place = storage.set_aside(path, out)
            print(f"{path} is {reason}, and was moved to {place}.", file=sys.stderr)
    if accepted:
        kept = {file.checksum: found.digests_now[file.checksum] for file in accepted}
        formats.write(out / KEPT, {"digests": _read_kept(out) | kept})
    for file in found.same + accepted:
        table.add(file.chunk)
    return not found.changed


def _refusal(out: Path, found: Survey) -> ChangedError:
    file = found.changed[0]
    name = f"{file.chunk.policies[0]:.80} or its scenario"
    if found.digests_now[file.checksum] is None:
        reason = f"{name} calls back into Python, so a change to it cannot be seen"
    else:
        reason = (
            f"the code or the values behind {name} have changed, or else a library's version or "
            "the kind of device has"
        )
    return ChangedError(
        f"{out} may hold other results: {reason}. Choose another --out; or add --if-changed redo, "
        "to set those runs aside and run them again; or --if-changed keep, if you know that they "
        "are still right. In Python, that argument is if_changed."
    )


def _read_kept(out: Path) -> dict[str, str | None]:
    try:
        return dict(formats.read(out / KEPT, "kept")["digests"])
    except (ValueError, KeyError, TypeError):  # Without the file, the user is only asked again.
        return {}
