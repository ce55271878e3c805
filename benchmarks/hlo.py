"""Count what a compiled GPU program does, from its text.

A wait is a test whose answer the host must read back from the card: that of a loop whose length
depends on data, or of a branch.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_LINE = re.compile(
    r"\s*(?:ROOT )?%?(?P<name>[\w.\-]+) = (?P<shape>.*?) (?P<op>[a-z][\w\-]*)\((?P<rest>.*)"
)
_COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.DOTALL | re.MULTILINE)
_NO_KERNEL = "parameter constant tuple get-tuple-element bitcast opt-barrier while conditional call"
_READS_A_PART = ("slice", "dynamic-slice", "gather")
_WRITES_A_PART = {"dynamic-update-slice": 1, "scatter": 2}  # Which operand is the part.
_SHARED_MEMORY_SORT = 4096  # Entries. XLA sorts longer rows in several passes over device memory.


class Block(NamedTuple):
    """The body of a loop or of a branch. Its counts are for one pass, without inner blocks."""

    trips: int | None  # None if the host waits to learn them.
    is_branch: bool
    kernels: int
    bytes: int
    inner: list["Block"]


class Program:
    """A compiled program's computations, each as a list of instructions."""

    def __init__(self, text: str) -> None:
        self._entry = re.findall(r"^ENTRY %?([\w.\-]+)", text, re.MULTILINE)[0]
        self._bodies = {
            name: list(filter(None, map(_LINE.match, body.splitlines())))
            for name, body in _COMPUTATION.findall(text)
        }
        self._lines = {line["name"]: line for body in self._bodies.values() for line in body}

    def blocks(self) -> Block:
        return self._block(self._entry, trips=1)

    def _block(self, name: str, trips: int | None, is_branch: bool = False) -> Block:
        kernels = self._kernels(name)
        inner = []
        for line in self._bodies[name]:
            if line["op"] == "while":
                known = re.search(r'known_trip_count"?:\{"n":"(\d+)', line["rest"])
                loop = self._block(_called(line, "body")[0], int(known[1]) if known else None)
                test = [] if known else self._kernels(_called(line, "condition")[0])
                inner.append(loop._replace(kernels=loop.kernels + len(test)))
            elif line["op"] == "conditional":
                sides = [self._block(side, None, True) for side in _called(line, "_computations?")]
                inner.append(max(sides, key=lambda side: side.kernels))
            elif line["op"] == "call":
                inner.append(self._block(_called(line, "to_apply")[0], trips=1))
        moved = sum(_launches(line) * self._moved(line) for line in kernels)
        return Block(trips, is_branch, sum(map(_launches, kernels)), moved, inner)

    def _kernels(self, name: str) -> list[re.Match]:
        return [line for line in self._bodies[name] if line["op"] not in _NO_KERNEL.split()]

    def _moved(self, kernel: re.Match) -> int:
        """The bytes that a kernel reads and writes. Of an array that it indexes, only that part."""
        if kernel["op"] != "fusion":
            return sum(self._read(name, [kernel]) for name in _operands(kernel)) + self._written(
                kernel
            )
        body = self._bodies[_called(kernel, "calls")[0]]
        parameters = [line["name"] for line in body if line["op"] == "parameter"]
        return sum(self._read(name, body) for name in parameters) + self._written(body[-1])

    def _read(self, name: str, body: list[re.Match]) -> int:
        read = 0
        whole = _bytes(self._lines[name]["shape"])
        for user in (line for line in body if name in _operands(line)):
            is_indexed = _operands(user)[0] == name
            if user["op"] == "bitcast":
                read += self._read(user["name"], body) or whole * (user is body[-1])
            elif is_indexed and user["op"] in _READS_A_PART:
                read += _bytes(user["shape"])
            elif not (is_indexed and user["op"] in _WRITES_A_PART):
                read += whole
        return min(read, whole)

    def _written(self, line: re.Match) -> int:
        operands = [self._lines[name] for name in _operands(line)]
        if line["op"] in ("tuple", "bitcast"):
            return sum(map(self._written, operands))
        part = operands[_WRITES_A_PART[line["op"]]] if line["op"] in _WRITES_A_PART else line
        return _bytes(part["shape"])


def _operands(line: re.Match) -> list[str]:
    return re.findall(r"%([\w.\-]+)", line["rest"].partition(")")[0])


def _called(line: re.Match, role: str) -> list[str]:
    names = re.findall(rf"{role}=(\{{[^}}]*|%?[\w.\-]+)", line["rest"])
    return re.findall(r"[\w.\-]+", " ".join(names))


def _launches(line: re.Match) -> int:
    if line["op"] != "sort":
        return 1
    axis = int(re.findall(r"dimensions=\{(\d+)", line["rest"])[0])
    length = next(_arrays(line["shape"]))[1][axis]
    long_stages = max(0, math.ceil(math.log2(length / _SHARED_MEMORY_SORT)))
    return 1 + long_stages * (long_stages + 3) // 2


def _arrays(shape: str) -> Iterator[tuple[int, list[int]]]:
    """The bytes of an entry, and the lengths of the axes, for each array of a shape."""
    for kind, lengths in re.findall(r"(\w+)\[([\d,]*)\]", shape):
        bits = int(re.sub(r"\D", "", kind) or 8)
        yield bits // 8, [int(length) for length in lengths.split(",") if length]


def _bytes(shape: str) -> int:
    return sum(size * math.prod(lengths) for size, lengths in _arrays(shape))
