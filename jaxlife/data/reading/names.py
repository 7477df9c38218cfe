"""What a column's name says about its role."""

import re
import unicodedata


def vocabulary(words: str) -> frozenset[str]:
    """A set of words, written with spaces between them."""
    return frozenset(words.split())


STATUS_ROLES = ("event", "censored", "censored?")
UNITS = vocabulary(
    "h hr hrs hour hours min mins minute minutes s sec secs second seconds ms d day days wk wks week weeks month "
    "months yr yrs year years cycle cycles kcycles kilocycles km kilometers kilometres mi mile miles rev revs "
    "revolutions actuations operations stunden tage heures jours horas dias"
)
_TIME = vocabulary(
    "time times lifetime lifetimes life lives lifespan duration durations ttf tbf tte futime survtime stime "
    "failtime runtime uptime mileage distance exit zeit lebensdauer laufzeit temps duree tiempo tempo"
)
# Often a covariate or a calendar date, so these count as the time only when nothing else does.
_PERHAPS_TIME = vocabulary("age t x y h s d min day week month year survival value values")
_EVENT = vocabulary(
    "event events status state failed failure failures fail fails dead death died delta observed outcome "
    "indicator uncensored fustat ausfall ausgefallen statut estado"
)
_CENSORED = vocabulary(
    "censored suspended suspension suspensions survived surviving survivor survivors alive running runout "
    "unfailed zensiert censurado"
)
# R's data sets write 1 for a death under these names, and SAS and JMP write 1 for a censored unit.
_EITHER_SENSE = vocabulary("cens censor censoring censorship cnsr")
_COUNT = vocabulary("count counts freq frequency quantity qty weights multiplicity anzahl")
_PERHAPS_COUNT = vocabulary("n number num units")
_CUMULATIVE = vocabulary("cumulative cumulated cum cumul cumule kumuliert acumulado")
_REMOVED = vocabulary("removed removal removals withdrawn withdrawal withdrawals")
_ENTRY = vocabulary("entry enter entered truncation truncated trunc")
_LOWER = vocabulary("lower left lo low l lb from")
_UPPER = vocabulary("upper right hi high u ub to")
_START = vocabulary("start begin tstart")
_FILLER = vocabulary("of in at the is has was or and flag code ind type right")
_BOUND = vocabulary("bound limit end endpoint interval inspection age")
_LABEL = vocabulary("id no nr serial sn index row rownames obs unit item specimen sample subject unnamed name")
_ONE_UNIT = vocabulary("serial sn specimen subject patient")
_LAST_SEEN = vocabulary("inspected inspection seen checked good ok working")
# What is measured on a unit. A column of whole numbers under any other name may be counts.
_MEASUREMENT = vocabulary(
    "temp temperature celsius kelvin fahrenheit volt volts voltage kv stress strain load force pressure speed rpm "
    "humidity rh dose torque length width diameter thickness mass body cost price percent"
)
PHYSICAL_UNITS = vocabulary("c k f v kv mv a ma ohm kn mpa psi bar mm cm g kg lb lbs hz rpm w kw")  # N may be a number
# Beside another word, as in `Pieces per lot` or `Age last check`, these may head counts or times.
_TRAIT = vocabulary(
    "age sex gender group arm treatment trt lot batch stage grade level site plant line machine position channel "
    "model version supplier vendor operator year current"
)
_OF_A_TRAIT = vocabulary("test production tumor tumour code type")
_QUALIFIER = vocabulary("failure fail to test operating running service total survival elapsed fatigue de vie until")


def words(name: str) -> list[str]:
    """The words of a name, in lower case and without accents: `timeToFailure_h` has four."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)
    plain = "".join(c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+", plain.casefold())


def _stem(name: str) -> set[str]:
    """The words outside brackets and before a legend such as `1=failed`."""
    return set(words(re.sub(r"[(\[].*|\w+\s*=.*", " ", name[:200], flags=re.DOTALL)))


def role_of(name: str) -> str | None:
    """The role that a name suggests.

    Beside the reader's options these are `time?` and `count?` (weak evidence), `censored?` (a status whose sense
    varies between programs), `start` (an entry time or a lower bound), `last` (the inspection before the time),
    `events` (a number of them, or a status) and `r` (removals or a right end).
    """
    stem = _stem(name)
    core = stem - _FILLER
    if stem in ({"r"}, {"l"}, {"u"}) and len(name.strip()) > 1:
        return None  # R2, L10 or U (volts)
    if stem == {"r"} or words(name[:200]) == ["r", "i"]:
        return "r"
    if stem & {"date", "timestamp", "id"}:
        return None
    if stem & {"last", "previous"} and stem & _LAST_SEEN and not stem & _EVENT:
        return "last"
    bare = stem - _TIME - UNITS - _BOUND - (_FILLER - {"right"})
    for role, known in ("lower", _LOWER), ("upper", _UPPER):
        if bare and bare <= known and (bare != {"to"} or not stem & _TIME):
            return role
    if core & _ENTRY:
        return "entry"
    if core & _START:
        return "start"
    if core & _TIME or core & (UNITS - _PERHAPS_TIME):
        return "time"
    if names_running_count(name):
        return None
    qualifiers = _EVENT | _COUNT | _PERHAPS_COUNT | _LABEL | UNITS
    if core & _REMOVED and core <= _REMOVED | qualifiers | {"r"}:
        return "removed"
    if core & _CENSORED and core <= _CENSORED | qualifiers:
        return "censored?" if core & (_EVENT - {"status", "state", "indicator"}) else "censored"
    if core & _EITHER_SENSE:
        return "censored?"
    if core == {"number", "state"} or (core & _COUNT and core <= _COUNT | _PERHAPS_COUNT | _LABEL):
        return "count"
    if core & _EVENT and core <= qualifiers:
        return "events" if core & (_COUNT | _PERHAPS_COUNT | {"no"}) and not core & {"status", "state"} else "event"
    if core and (core <= _PERHAPS_COUNT or ("of" in stem and core & {"number", "no", "num"}) or core & _COUNT):
        return "count?"
    if "age" in core or (core and core <= _PERHAPS_TIME):
        return "time?"
    return "time?" if (set(words(name[:200])) - stem) & UNITS and "/" not in name else None


def names_running_count(name: str) -> bool:
    """Whether a name, such as `Count (cumulative)` or `n.risk`, is of a number that takes in other rows' units too."""
    found = set(words(name[:200]))
    if found & (_TIME | UNITS | {"age"}):
        return False
    counted = _stem(name) - {"at"} <= _COUNT | _PERHAPS_COUNT | _LABEL | {"of", "risk", "remaining"}
    return bool(found & _CUMULATIVE or {"running", "total"} <= found or (counted and found & {"risk", "remaining"}))


def side_of(name: str) -> str | None:
    """`failed` or `censored`, if a name speaks of one of the two alone, as `Failure times` and `n.censor` do."""
    if names_running_count(name):
        return None
    core = _stem(name) - _FILLER - _TIME - UNITS - _COUNT - _PERHAPS_COUNT - {"no", "to", "data"}
    if core and core <= _CENSORED | _EITHER_SENSE:
        return "censored"
    return (
        "failed" if core and core <= {"failure", "failures", "failed", "fails", "event", "events", "deaths"} else None
    )


def is_per_unit(failures: str, censored: str) -> bool:
    """Whether two names, such as `Failure time` and `Censoring time`, may be of two times that each unit has."""
    lists = _stem(failures) & {"failures", "fails", "times"} or _stem(censored) & {"suspension", "suspensions", "times"}
    return not lists


def is_attribute(name: str) -> bool:
    """Whether a name is that of a condition or a trait, or has a unit that is not one of time or of pieces."""
    stem, rest = _stem(name), set(words(name[:200])) - _stem(name)
    if stem & (_COUNT | _PERHAPS_COUNT | _TIME | {"size", "at", "of"}):
        return False
    if re.fullmatch(r"[uvxz]_?\d+", name, re.IGNORECASE):  # as covariates and voltages are numbered
        return True
    is_trait = stem & _TRAIT and stem <= _TRAIT | _OF_A_TRAIT | _LABEL | _ONE_UNIT
    return bool(is_trait or stem & _MEASUREMENT or rest & PHYSICAL_UNITS)


def may_name_counts(label: str) -> bool:
    """`No.` heads a serial number in one table, and a number of units in another."""
    return bool(stem := _stem(label)) and stem <= {"no", "nr", "number", "num", "unit", "item", "sample", "obs"}


def names_one_unit(name: str) -> bool:
    return bool(_stem(name) & _ONE_UNIT)


def is_one_name(text: str) -> bool:
    """Whether some words, such as `Time to failure`, name one column of times and cannot be a word for each column."""
    stem = words(re.sub(r"[(\[].*", " ", text[:200]))
    kinds = [len([word for word in stem if word in known]) for known in (_TIME, UNITS - _PERHAPS_TIME)]
    known = _TIME | UNITS | _QUALIFIER | _FILLER
    return len(text.split()) == 1 or len(stem) == 1 or (set(stem) <= known and (sum(kinds) == 1 or "in" in stem))


def axis_name(name: str) -> str | None:
    """A column's name as the label of an axis, unless it is empty or names the failures and not what is measured."""
    stacked = side_of(name.partition(" and ")[0]) and (" and " in name or role_of(name) != "time")
    return unit_in(name) if stacked else name or None


def unit_in(name: str) -> str | None:
    """`time (h)` from the name of an end, such as `To (h)`."""
    units = [word for word in words(name[:200]) if word in UNITS]
    return f"time ({units[0]})" if units else None


def mentions_status(name: str) -> bool:
    """Whether a name that has no role of its own, such as `Final status`, still speaks of failure or censoring."""
    return bool(set(words(name[:200])) & (_EVENT | _CENSORED | {"result"}))


def describes_failures(name: str) -> bool:
    """Whether a name such as `Failure mode` is of something that only a failure has."""
    return bool(_stem(name) & {"failure", "fault", "defect"})


def is_label(name: str) -> bool:
    """Whether a name is that of a row number or a serial number."""
    stem = _stem(name)
    return not name.strip("# ") or "id" in stem or bool(stem & _LABEL and stem <= _LABEL | {"number", "num"})


def same_name(given: str, name: str) -> bool:
    """Whether an option's value names a column, apart from letter case, spacing and a unit in brackets."""
    wanted, found = (" ".join(unicodedata.normalize("NFKC", text).casefold().split()) for text in (given, name))
    return bool(wanted) and wanted in (found, re.split(r"[(\[]", found)[0].strip("# "))
