"""The Arrhenius transform, and the check that a temperature without a unit is in degrees Celsius."""

import re
import unicodedata

import numpy as np

from jaxlife.core.arrays import Values, library_of
from jaxlife.core.checks import check_choice

_INVERSE_BOLTZMANN = 11604.518  # kelvins per electronvolt
_SCALES = {"C": (273.15, 1.0), "K": (0.0, 1.0), "F": (459.67, 1.8)}  # degrees from absolute zero to 0, and per kelvin
_COLDEST_KELVINS = 200.0  # -73 °C, the limit of a climatic chamber. Lower numbers are not taken for kelvins
_NAMES = {
    "K": r"kelvins?|(t|temp|temperature|deg)?k",
    "F": r"fahrenheit|(temp|temperature|deg)?f",
    "C": r"celsius|centigrade|(temp|temperature|deg)?c",
}


def arrhenius(temperature: Values, unit: str = "C") -> Values:
    """1 / kT in reciprocal electronvolts, so that its coefficient is the activation energy; NaN below absolute zero."""
    check_choice("unit of temperature", unit, _SCALES)
    zero, degrees = _SCALES[unit]
    absolute = temperature + zero
    return _INVERSE_BOLTZMANN * degrees / library_of(absolute).where(absolute > 0, absolute, np.nan)


def check_celsius(text: str, name: str | None, values: np.ndarray | None) -> None:
    """Refuse `arrhenius(text)` if the column's name gives another unit, or gives none and the values could be kelvins.

    `name` is None if the temperature is computed from columns, and `values` if they are not known.
    """
    unit = _unit_in(name or "")
    if unit not in ("C", None):
        doubt = f"the name {name!r} suggests another unit"
    elif unit is None and values is not None and np.min(values) >= _COLDEST_KELVINS:
        doubt = f"values from {np.min(values):g} to {np.max(values):g} could be kelvins"
    else:
        return
    raise ValueError(
        f"arrhenius({text}) takes degrees Celsius, but {doubt}; give the unit, as in "
        f"arrhenius({text}, '{unit or 'K'}'). The units are 'C', 'K' and 'F'."
    )


def _unit_in(name: str) -> str | None:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", unicodedata.normalize("NFKC", name))
    return next((unit for unit, form in _NAMES.items() if any(re.fullmatch(form, w.lower()) for w in words)), None)
