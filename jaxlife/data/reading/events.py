"""Status columns: which codes mean that a unit failed."""

import enum
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxlife.data.reading.cell_grid import Column
from jaxlife.data.reading.errors import NONE, Choice, Question, ReadError, listing, option, quote
from jaxlife.data.reading.names import STATUS_ROLES, role_of, vocabulary
from jaxlife.data.reading.numbers import is_missing, is_number

FailureValue = str | float | Sequence[str | float]

_YES = vocabulary("1 true t yes y wahr ja vrai oui verdadero si sí")
_NO = vocabulary("0 false no n falsch nein faux non falso")
_FAILED = vocabulary("f fail failed failure failures event dead death died deceased broken uncensored exact ausfall")
_SURVIVED = vocabulary(
    "s c + susp suspend suspended suspension suspensions cens censor censored rightcensored survived survivor "
    "surviving alive running working operating ok pass passed runout unfailed notfailed nofailure inservice "
    "stillrunning withdrawn removed right"
)


class Kind(enum.IntEnum):
    """What a status says of a unit."""

    RIGHT = 0
    FAILED = 1
    LEFT = 2
    INTERVAL = 3


_INEXACT = {word + tail: Kind[word.upper()] for word in ("left", "interval") for tail in ("", "censored", "censoring")}
_PHRASES = {Kind.FAILED: "failed", Kind.RIGHT: "censored", Kind.LEFT: "left-censored", Kind.INTERVAL: "in an interval"}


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
    failing = _FAILED | _INEXACT.keys()
    if (
        filled <= failing | _SURVIVED and filled & _SURVIVED and filled & failing - {"left"}
    ):  # Left and Right are sides too
        return "words"
    if len(filled) > 1 and filled <= failing | _SURVIVED and filled & _INEXACT.keys():
        return "flags"
    if suspect and filled and len(codes) <= 3 and all(len(code) == 1 or code in _YES | _NO for code in filled):
        return "flags"
    if suspect and filled and "" in codes:
        return "flags"  # a failure mode, left empty for the survivors
    says_survived = filled == {"ok"} or any(len(code) > 2 for code in filled & _SURVIVED)
    if says_survived or (len(codes) > 1 and filled in ({"x"}, {"+"}, {"*"})):
        return "flags"
    return "flags" if len(codes) > 1 and filled and filled <= _YES | _NO | {"f"} else None


def contradicts(column: Column, failed: NDArray[np.bool_]) -> bool:
    """Whether the words of a column that is not used say otherwise than a reading does."""
    if column.cells.dtype != object or len({_code(cell) for cell in column.cells[:200]}) > 12:
        return False
    codes, inverse = _distinct(column)
    telling = (
        {code for code in codes if len(code) > 2 and code != "right"} if status_evidence(column) != "words" else codes
    )
    fails, survives = (
        np.array([c in known and c in telling for c in codes])[inverse] for known in (_FAILED, _SURVIVED)
    )
    # Beside `Failed`, any other word is not a failure.
    return bool(
        (fails & ~failed).any() or (survives & failed).any() or (failed.all() and fails.any() and not fails.all())
    )


def status_choices(column: Column) -> list[Choice]:
    """The ways in which a column could be the status."""
    codes, inverse = _distinct(column)
    present, named = set(codes), {"event": column.key}
    if present <= _YES | _NO | {"f"}:
        return [Choice(named, "if 1 or yes means failed"), Choice({"censored": column.key}, "if it means censored")]
    if present <= _FAILED | _SURVIVED | _INEXACT.keys():
        return [Choice(named, "if it does")]
    spelled = {code: str(column.cells[np.argmax(inverse == index)]).strip() for index, code in enumerate(codes[:13])}
    if len(present) <= 12 and (failing := [spelled[code] for code in spelled if code in _FAILED and len(code) > 1]):
        return [Choice(named | {"failure_value": failing}, "if all the others are survivors")]
    if len(present) <= 12 and "" in present and not present & _SURVIVED:
        filled = [text for code, text in spelled.items() if code]
        return [
            Choice(named | {"failure_value": filled}, "if an empty cell is a survivor"),
            Choice(named | {"failure_value": "NA"}, "if it is a failure"),
        ]
    return [Choice(named | {"failure_value": ""}, "naming the values that mean a failure")]


def means_no_failure(label: str, others: Iterable[str]) -> bool:
    """In a column of causes. Beside the modes A and B, a C or an S is one more."""
    code = _code(label)
    lettered = any(len(other) == 1 and other.isalpha() and _code(other) not in _SURVIVED for other in others)
    return code == "0" or (code in _SURVIVED and not (code.isalpha() and len(code) == 1 and lettered))


def _definitions(text: str) -> list[tuple[str, str]]:
    """The two sides of each `a = b` or `a: b`. In `Failed: 0 = no`, the 0 belongs to what follows it."""
    pairs = re.findall(r"(\w+)\s*[=:]\s*((?:not |right[- ]|still )?\w+)\b(?!\s*=)", text[:200], re.IGNORECASE)
    return [(_code(left), _code(right)) for left, right in pairs]


def _legend(name: str, role: str) -> dict[str, bool]:
    """The meanings that a header such as `Status (0=failed, 1=running)` or `Censored (1=no)` states."""
    meanings = {}
    for left, right in _definitions(name):
        for code, word in (left, right), (right, left):
            if word in _FAILED | _SURVIVED and code not in _FAILED | _SURVIVED:
                meanings[code] = word in _FAILED
            elif is_number(code) and word in _YES | _NO and not is_number(word):
                meanings[code] = (word in _YES) == (role == "event")
    return meanings


def _stated_meanings(text: str) -> dict[str, bool]:
    """Whether each code that a remark such as `0 = failed` defines is a failure."""
    return {code: word in _FAILED for code, word in _definitions(text) if word in _FAILED | _SURVIVED}


def check_legends(status: Column, kinds: NDArray[np.int8], remarks: Iterable[str], others: Iterable[Column]) -> None:
    """Ask if a legend outside the header, which may be of another column, says otherwise than the reading."""
    cells = [cell for column in others for cell in column.cells[:200].tolist() if isinstance(cell, str)]
    legends = {text: said for text in (*remarks, *cells) if (said := _stated_meanings(text))}
    if not legends:
        return
    codes, inverse = _distinct(status)
    rows = {code: int(np.argmax(inverse == index)) for index, code in enumerate(codes)}
    read = {code: kinds[row] != Kind.RIGHT for code, row in rows.items()}
    for text, said in legends.items():
        if any(said.get(code, failed) != failed for code, failed in read.items()):
            spelled = {code: f"{status.cells[row]}".strip().removesuffix(".0") for code, row in rows.items()}
            stated = [spelled[code] for code, failed in read.items() if said.get(code, not failed)]
            usual = [spelled[code] for code, failed in read.items() if failed]
            choices = (stated, "to follow it"), (usual, "if it is about something else")
            raise Question(
                f"The remark {quote(text)} may be a legend for column {status.label}, against the usual coding.",
                [Choice({"failure_value": values}, when) for values, when in choices if values],
                "A legend in the column's header is followed.",
            )


def check_not_status(covariate: Column) -> None:
    """Without a status column, one that was asked for as a covariate would leave every unit a failure."""
    evidence = status_evidence(covariate)
    if evidence == "words" or (evidence and role_of(covariate.name) in STATUS_ROLES):
        raise Question(
            f"Column {covariate.label} seems to say which units failed, so it cannot be a covariate or a group.",
            [Choice({"event": NONE}, "if it says something else", last_resort=True)],
            "Otherwise leave it out of those.",
        )


def parse_events(column: Column, role: str, failure_value: FailureValue | None) -> tuple[NDArray[np.int8], str]:
    """The `Kind` of each row, and the coding in words. `role` is `event`, `censored` or `censored?`."""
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
    # Beside another mark for a survivor, an empty cell is a status that nobody recorded.
    if "" in present and not (stated and ("" in stated or not (set(present) - stated) & (_SURVIVED | _NO))):
        marks = [choice for choice in status_choices(column) if choice.options.get("failure_value")]
        raise Question(
            f"{column.place(first(''))}: the status is empty.",
            [Choice({"failure_value": choice.options["failure_value"]}, choice.when) for choice in marks]
            or [Choice({"failure_value": "NA"}, "if an empty cell means a failure")]
            * (not set(present) & (_FAILED | _YES if role == "event" else _FAILED)),
            "Otherwise fill it in." if marks else "",
            otherwise="Fill it in, or delete the row.",
        )
    meanings = {code: code in stated for code in present} if stated else _meanings(column, role, present)
    kinds = {code: Kind(failed) for code, failed in meanings.items()}
    if not stated or "right" not in stated:
        kinds |= {code: kind for code, kind in _INEXACT.items() if not (stated and code in stated)}
    if unknown := [code for code in present if code not in kinds]:
        counts = len(present) > 2 and all(map(is_number, present))
        raise Question(
            f"{column.show(first(unknown[0]))} does not say whether the unit failed; the column holds "
            f"{spelled(present)}.",
            [
                Choice(
                    {"failure_value": ""}, "to name the value that means a failure (all others are then right-censored)"
                ),
                *[Choice({"count": column.key}, "if these are numbers of units")] * counts,
            ],
            "If the cell is mistyped, correct it.",
        )
    groups = {phrase: [code for code in present if kinds[code] is kind] for kind, phrase in _PHRASES.items()}
    coding = "; ".join(f"{spelled(group)} = {phrase}" for phrase, group in groups.items() if group)
    return np.array([kinds[code] for code in codes], np.int8)[inverse], coding


def _meanings(column: Column, role: str, present: list[str]) -> dict[str, bool]:
    """Whether each code that can be understood means a failure."""
    meanings = dict.fromkeys(_FAILED, True) | dict.fromkeys(_SURVIVED, False)
    legend = _legend(column.name, role)
    if legend and len(present) == 2 and len(known := set(present) & set(legend)) == 1:
        legend |= {code: not legend[min(known)] for code in present if code not in legend}
    if legend and set(present) <= set(legend):
        return legend
    if {"c", "s"} <= set(present) and not set(present) & _FAILED:
        del meanings["c"]  # beside "suspended" it may stand for "complete"
    yes_fails = legend.get("1", not legend["0"] if "0" in legend else role == "event")
    if role == "censored?" and not legend and set(present) & {"0", "1"}:
        raise Question(
            f"Column {column.label} is ambiguous: under such a name 1 is a failure in some programs and a censored "
            "unit in others.",
            [
                Choice({"event": column.key}, "if 1 means failed"),
                Choice({"censored": column.key}, "if 1 means censored"),
            ],
            otherwise="Head it 'failed' or 'censored', and make the other columns agree with it.",
        )
    no = _NO | {"f"} if "t" in present else _NO
    return meanings | dict.fromkeys(_YES, yes_fails) | dict.fromkeys(no, not yes_fails)
