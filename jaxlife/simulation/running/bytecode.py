"""A function's instructions, without what comments, layout, docstrings and the names of its variables add to them."""

import bisect
import dis
import functools
import re
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

_BOOKKEEPING = {"COPY_FREE_VARS", "EXTENDED_ARG", "LOAD_CLOSURE", "MAKE_CELL", "NOP", "PRECALL", "PUSH_NULL", "RESUME"}
_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


class Instruction(NamedTuple):
    """`operation` is "constant", "global", "variable", "attribute", "operator", "import" or else Python's own name."""

    operation: str
    argument: object


@functools.lru_cache(maxsize=256)  # the cells of a sweep have new functions with the same code
def instructions(code: CodeType) -> list[Instruction]:
    """Those of one code object. The code of a nested function is a constant."""
    kept = [one for one in dis.get_instructions(code) if one.opname not in _BOOKKEEPING]
    offsets, found = [one.offset for one in kept], list[Instruction]()
    for one in kept:
        if one.opcode in _JUMPS:
            found.append(Instruction(one.opname, bisect.bisect_left(offsets, one.argval)))
        elif one.opname == "IMPORT_NAME":  # the level of a relative import is pushed two instructions earlier
            found.append(Instruction("import", "." * int(str(found[-2].argument)) + one.argval))
        else:
            found.extend(_normalised(one, code))
    return found


def _normalised(one: dis.Instruction, code: CodeType) -> Iterator[Instruction]:
    if one.opcode in dis.hasconst:
        yield Instruction("constant", code.co_consts[one.arg or 0])
    elif one.opname == "LOAD_SMALL_INT":
        yield Instruction("constant", one.argval)
    elif one.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
        yield Instruction("global", one.argval)
    elif one.opname in _ATTRIBUTES:
        yield Instruction("attribute", one.argval)
    elif one.opname == "BINARY_SUBSCR":
        yield Instruction("operator", "[]")
    elif one.opname in ("BINARY_OP", "COMPARE_OP"):
        yield Instruction("operator", one.argval if isinstance(one.argval, str) else one.argrepr)
    elif one.opcode in dis.haslocal or one.opcode in dis.hasfree:
        # Python 3.13 joins two of these if they are on one line.
        names = one.argval if isinstance(one.argval, tuple) else [one.argval]
        for verb, name in zip(re.findall("LOAD|STORE|DELETE", one.opname), names, strict=False):
            yield Instruction("variable", name)
            yield Instruction(verb, None)
    else:
        yield Instruction(one.opname, one.argval if one.opcode in dis.hasname else one.arg)
