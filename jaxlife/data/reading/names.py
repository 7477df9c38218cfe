"""What a column's name says about its role."""

import re
import unicodedata


def vocabulary(words: str) -> frozenset[str]:
    """A set of words, written with spaces between them."""
    return frozenset(words.split())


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
_REMOVED = vocabulary("removed removal removals withdrawn withdrawal withdrawals")
_ENTRY = vocabulary("entry enter entered truncation truncated trunc")
_LOWER = vocabulary("lower left lo low l lb from")
_UPPER = vocabulary("upper right hi high u ub to")
_START = vocabulary("start begin tstart")
_FILLER = vocabulary("of in at the is has was or and flag code ind type right")
_BOUND = vocabulary("bound limit end endpoint interval inspection age")
_LABEL = vocabulary("id no nr serial sn index row rownames obs unit item specimen sample subject unnamed name")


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
    varies between programs), `start` (an entry time or a lower bound) and `r` (removals or a right end).
    """
    stem = _stem(name)
    core = stem - _FILLER
    if stem in ({"r"}, {"l"}, {"u"}) and len(name.strip()) > 1:
        return None  # R2, L10 or U (volts)
    if stem == {"r"} or words(name[:200]) == ["r", "i"]:
        return "r"
    if stem & {"date", "timestamp", "id"}:
        return None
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
        return "event"
    if core and (core <= _PERHAPS_COUNT or ("of" in stem and core & {"number", "no", "num"}) or core & _COUNT):
        return "count?"
    if "age" in core or (core and core <= _PERHAPS_TIME):
        return "time?"
    return "time?" if (set(words(name[:200])) - stem) & UNITS and "/" not in name else None


def mentions_status(name: str) -> bool:
    """Whether a name that has no role of its own, such as `Final status`, still speaks of failure or censoring."""
    return bool(set(words(name[:200])) & (_EVENT | _CENSORED | {"result"}))


def is_label(name: str) -> bool:
    """Whether a name is that of a row number or a serial number."""
    stem = _stem(name)
    return not name.strip("# ") or "id" in stem or bool(stem & _LABEL and stem <= _LABEL | {"number", "num"})


def same_name(given: str, name: str) -> bool:
    """Whether an option's value names a column, apart from letter case, spacing and a unit in brackets."""
    wanted, found = (" ".join(unicodedata.normalize("NFKC", text).casefold().split()) for text in (given, name))
    return bool(wanted) and wanted in (found, re.split(r"[(\[]", found)[0].strip("# "))
