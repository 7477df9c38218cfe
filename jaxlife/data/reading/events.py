"""Status columns: which codes mean that a unit failed."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading.cells import Column
from jaxlife.data.reading.errors import ReadError, listing, option, quote
from jaxlife.data.reading.names import vocabulary
from jaxlife.data.reading.numbers import is_missing, is_number

FailureValue = str | float | Sequence[str | float]

_YES = vocabulary("1 true t yes y wahr ja vrai oui verdadero si sí")
_NO = vocabulary("0 false no n falsch nein faux non falso")
_FAILED = vocabulary("f fail failed failure failures event dead death died deceased broken uncensored exact ausfall")
_SURVIVED = vocabulary(
    "s c + susp suspend suspended suspension suspensions cens censor censored rightcensored survived survivor "
    "surviving alive running working operating ok pass passed runout unfailed notfailed nofailure inservice "
    "stillrunning withdrawn removed"
)


def _code(cell: object) -> str:
    """A status in a standard spelling, so that `1`, `1.0` and `1,00`, or `Run-out` and `runout`, are equal."""
    if is_missing(cell):
        return ""
    text = unicodedata.normalize("NFKC", str(cell)).strip().rstrip(".").casefold()
    try:
        return f"{float(text.replace(',', '.')) + 0.0:.15g}"
    except ValueError:
        return re.sub(r"[-_\s]", "", text)


def _distinct(column: Column) -> tuple[list[str], NDArray[np.intp]]:
    """The code of each distinct cell, and for each row the index of its code."""
    if column.cells.dtype != object:
        values, inverse = np.unique(column.cells, return_inverse=True)
        return [_code(value) for value in values.tolist()], inverse
    cells = column.cells.tolist()
    index = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    return [_code(cell) for cell in index], np.array(list(map(index.__getitem__, cells)), dtype=np.intp)


def status_evidence(column: Column, suspect: bool = False) -> str | None:
    """`words` if a column's values state who failed, `flags` if they might, and None if they are something else.

    Under a `suspect` name, so might short codes or empty cells.
    """
    if len({_code(cell) for cell in column.cells[:200]}) > 12:
        return None
    codes = set(_distinct(column)[0])
    filled = codes - {""}
    if filled <= _FAILED | _SURVIVED and filled & _FAILED and filled & _SURVIVED:
        return "words"
    if suspect and filled and len(codes) <= 3 and all(len(code) == 1 or code in _YES | _NO for code in filled):
        return "flags"
    if suspect and filled and "" in codes:
        return "flags"  # a failure mode, left empty for the survivors
    if {code for code in filled & _SURVIVED if len(code) > 2} or (len(codes) > 1 and filled in ({"x"}, {"+"}, {"*"})):
        return "flags"
    return "flags" if len(codes) > 1 and filled and filled <= _YES | _NO | {"f"} else None


def means_no_failure(label: str, others: Iterable[str]) -> bool:
    """In a column of causes. Beside the modes A and B, a C or an S is one more."""
    code = _code(label)
    lettered = any(len(other) == 1 and other.isalpha() and _code(other) not in _SURVIVED for other in others)
    return code == "0" or (code in _SURVIVED and not (code.isalpha() and len(code) == 1 and lettered))


def _legend(name: str) -> dict[str, bool]:
    """The meanings that a header such as `Status (0=failed, 1=running)` states."""
    meanings = {}
    for left, right in re.findall(r"(\w+)\s*[=:]\s*((?:not |right[- ])?\w+)", name[:200]):
        for code, word in (_code(left), _code(right)), (_code(right), _code(left)):
            if word in _FAILED | _SURVIVED and code not in _FAILED | _SURVIVED:
                meanings[code] = word in _FAILED
    return meanings


def parse_events(column: Column, role: str, failure_value: FailureValue | None) -> tuple[NDArray[np.bool_], str]:
    """Which rows are failures, and the coding in words. `role` is `event`, `censored` or `censored?`."""
    codes, inverse = _distinct(column)
    present = list(dict.fromkeys(codes))

    def first(code: str) -> int:
        return int(np.argmax(inverse == codes.index(code)))

    def spelled(chosen: Iterable[str]) -> str:
        shown = [quote(column.cells[first(code)]) if code else "empty" for code in list(chosen)[:7]]
        return listing(shown[:6]) + (", ..." if len(shown) > 6 else "")

    stated = None
    if failure_value is not None:
        values = failure_value if isinstance(failure_value, list | tuple | set) else [failure_value]
        stated = {_code(value) for value in values}
        if not stated or stated - set(present):
            raise ReadError(
                f"{option('failure_value', min(stated - set(present), default=''))} matches nothing in column "
                f"{column.label}, which holds {spelled(present)}. Give one of those."
            )
    if "" in present and not (stated and "" in stated):
        raise ReadError(
            f"{column.place(first(''))}: the status is empty. Fill it in, or give "
            f"{option('failure_value', 'NA')} if an empty cell means a failure."
        )
    meanings = {code: code in stated for code in present} if stated else _meanings(column, role, present)
    if unknown := [code for code in present if code not in meanings]:
        counts = len(present) > 2 and all(map(is_number, present))
        raise ReadError(
            f"{column.show(first(unknown[0]))} does not say whether the unit failed; the column holds "
            f"{spelled(present)}. Correct the cell, or name the value that means a failure with "
            f"{option('failure_value')} (all others are then right-censored)."
            + (f" If these are numbers of units, give {option('count', column.key)}." if counts else "")
        )
    failed, survived = ([code for code in present if meanings[code] is sense] for sense in (True, False))
    parts = [f"{spelled(group)} = {word}" for group, word in ((failed, "failed"), (survived, "censored")) if group]
    return np.array([meanings[code] for code in codes])[inverse], "; ".join(parts)


def _meanings(column: Column, role: str, present: list[str]) -> dict[str, bool]:
    """Whether each code that can be understood means a failure."""
    meanings = dict.fromkeys(_FAILED, True) | dict.fromkeys(_SURVIVED, False)
    legend = _legend(column.name)
    if legend and len(present) == 2 and len(known := set(present) & set(legend)) == 1:
        legend |= {code: not legend[min(known)] for code in present if code not in legend}
    if legend and set(present) <= set(legend):
        return legend
    if {"c", "s"} <= set(present) and not set(present) & _FAILED:
        del meanings["c"]  # beside "suspended" it may stand for "complete"
    yes_fails = legend.get("1", not legend["0"] if "0" in legend else role == "event")
    if role == "censored?" and not legend and set(present) & {"0", "1"}:
        raise ReadError(
            f"Column {column.label} is ambiguous: under such a name 1 is a failure in some programs and a censored "
            f"unit in others. Give {option('event', column.key)} if 1 means failed, or "
            f"{option('censored', column.key)} if 1 means censored."
        )
    no = _NO | {"f"} if "t" in present else _NO
    return meanings | dict.fromkeys(_YES, yes_fails) | dict.fromkeys(no, not yes_fails)
