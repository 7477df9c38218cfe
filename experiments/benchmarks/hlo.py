"""What a program costs on a GPU, as far as the text of its compiled HLO tells."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?(%[\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:,|$)(.*)")
_KERNELS = {"fusion", "custom-call", "sort", "copy"}
_CALLED = re.compile(r"(?:body|condition|to_apply|calls|_computations?)=(\{[^}]*|%[\w.-]+)")


class Cost(NamedTuple):
    kernels: int = 0  # in the program's text
    host_loops: int = 0  # whose length depends on the data, so that the host waits for the device at each step
    launches: float = 0  # the rest are for one block of replications, with every step of its loops
    waits: float = 0
    bytes: float = 0  # read and written

    def __add__(self, other: "Cost") -> "Cost":  # type: ignore[override]
        return Cost(*(a + b for a, b in zip(self, other, strict=True)))

    def repeated(self, times: float) -> "Cost":
        return Cost(*self[:2], *(times * x for x in self[2:]))


class Instruction(NamedTuple):
    name: str
    type: str
    operation: str
    operands: list[str]
    attributes: str


def cost_of(text: str, steps: int, chunk: int = 0, block: int = 0) -> Cost:
    """The cost of one block of a pass, or of a whole program if no `block` is given.

    Each kernel reads all its operands and writes all its results, but of an array over the whole `chunk` only the
    block's part. An innermost loop of unknown length makes so many `steps`; one that holds another (over blocks, or
    over rounds of restarts) makes one. Every branch is taken.
    """
    computations = dict(_computations(text))

    def size(kind: str) -> float:
        total = 0.0
        for bits, dimensions in _ARRAY.findall(kind):
            shape = [int(n) for n in dimensions.split(",") if n]
            total += math.prod(shape) * max(int(bits or 8) // 8, 1) * (block / chunk if block and chunk in shape else 1)
        return total

    def walk(name: str, outermost: bool = False) -> Cost:
        total, types = Cost(), {one.name: one.type for one in computations[name]}
        for one in computations[name]:
            if one.operation in _KERNELS:
                total += Cost(1, 0, 1, 0, size(one.type) + sum(size(types.get(x, "")) for x in set(one.operands)))
                continue
            called = re.findall(r"%[\w.-]+", " ".join(_CALLED.findall(one.attributes)))
            inner = sum(map(walk, called), Cost())
            if one.operation != "while":
                total += inner + Cost(waits=one.operation == "conditional")
            elif known := re.search(r'"known_trip_count":\{"n":"(\d+)"', one.attributes):
                total += inner.repeated(int(known[1]))
            else:
                once = inner.host_loops or (outermost and block)
                total += (inner + Cost(host_loops=1, waits=1)).repeated(1 if once else steps)
        return total

    return walk(re.search(r"^ENTRY (%[\w.-]+)", text, re.MULTILINE)[1], outermost=True)


def _computations(text: str) -> Iterator[tuple[str, list[Instruction]]]:
    for name, body in re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL):
        lines = filter(None, map(_INSTRUCTION.match, re.sub(r"/\*.*?\*/", "", body).splitlines()))
        yield name, [Instruction(*line.group(1, 2, 3), re.findall(r"%[\w.-]+", line[4]), line[5]) for line in lines]
