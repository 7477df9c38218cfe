"""A formula's terms, and the functions that it may call.

formulaic expands the operators between the factors. Its parser evaluates code, so it is given a placeholder for each.
"""

import functools
import importlib
import inspect
import re
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlife.core.arrays import is_concrete
from jaxlife.models.factors import CONTRASTS, Expression, is_stateful
from jaxlife.models.temperature import arrhenius, check_celsius

VERSION = 2  # of the meaning of the transforms. In 1, they ignore counts, exp10(x) is x**10, and no unit is checked
WEIGHTED = frozenset({"bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"})  # their state weighs counts
_NUMPY = ("exp", "exp2", "log", "log2", "log10", "sqrt")
_ELEMENTWISE = frozenset({*_NUMPY, "exp10", "I", "offset"})
STATELESS = _ELEMENTWISE | {"arrhenius"}  # a formula of these alone needs no data to be read
_BUILT_IN = STATELESS | WEIGHTED | CONTRASTS | {"C", "contr", "np"}

# Limits on the work of reading a formula, which may come from a file.
_MAX_CHARACTERS = 100_000
_MAX_TERMS = 5000  # before repeats are dropped
_MAX_ORDER = 8  # of an interaction. The coding of its categories takes a time that is exponential in it


class Categorical(NamedTuple):
    """What `C(...)` returns: the values, and the options of formulaic's `C`."""

    data: Any
    contrasts: object = None
    levels: list[object] | None = None
    spans_intercept: bool = True


class Formula(NamedTuple):
    """The right-hand side of a formula, and the caller's functions and modules that it names."""

    text: str
    functions: tuple[tuple[str, Any], ...] = ()  # a module by its name, so that it can be pickled
    version: int = VERSION

    @classmethod
    def of(cls, text: object, namespace: Mapping[str, Any]) -> "Formula":
        if not isinstance(text, str):
            raise ValueError(f"a formula is text, such as 'arrhenius(celsius) + log(volts)', got {text!r}.")
        if powered := _read(text).powered:
            raise ValueError(
                f"in a formula, ** makes the interactions of several terms, so a power of {powered[0]} alone is "
                f"{powered[0]} itself; write the power inside I(...), as in I(x**2)."
            )
        own = sorted(name for name in cls(text).called if name not in _BUILT_IN or _is_own(name, namespace))
        for name in own:
            if not (callable(found := namespace.get(name)) or isinstance(found, types.ModuleType)):
                raise ValueError(f"the formula {text!r} calls {name}, which is not defined; define it first.")
        found = {name: namespace[name] for name in own}
        return cls(text, tuple((n, f.__name__ if isinstance(f, types.ModuleType) else f) for n, f in found.items()))

    @property
    def factors(self) -> Mapping[str, Expression]:
        """By their text, the offsets too."""
        return _read(self.text).factors

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors.values() for name in factor.variables))

    @property
    def called(self) -> frozenset[str]:
        return frozenset(name for factor in self.factors.values() for name in factor.called)

    @property
    def built_in(self) -> frozenset[str]:
        """The functions that it calls, without the caller's own."""
        return self.called.difference(dict(self.functions))

    @property
    def offsets(self) -> tuple[str, ...]:
        """The factors that are added to the linear predictor without a coefficient."""
        if "offset" in dict(self.functions):
            return ()
        return tuple(text for text, factor in self.factors.items() if factor.is_call_of("offset"))

    def terms(self) -> list[Any]:
        """formulaic's terms that have coefficients. Each factor is to be looked up by its text."""
        reading, offsets = _read(self.text), self.offsets
        kept = [term for term in reading.terms if not (len(term.factors) == 1 and term.factors[0].expr in offsets)]
        if "offset" not in dict(self.functions):
            others = {factor.expr for term in kept for factor in term.factors} | reading.removed.keys()
            written = {**self.factors, **reading.removed}
            if any(
                len(one.calls_of("offset")) > (text in offsets and text not in others) for text, one in written.items()
            ):
                raise ValueError(
                    f"in {self.text!r}, offset(...) must be a term of its own, added with +; put any sign or product "
                    "inside it, as in offset(-2 * log(size))."
                )
        if not kept:
            raise ValueError(f"the formula {self.text!r} has no coefficient; keep its intercept, and fix that at 0.")
        if constant := [text for text in offsets if not self.factors[text].variables]:
            raise ValueError(f"{constant[0]} names no column; leave it out, or fix the intercept.")
        return kept

    def context(self, xp: types.ModuleType) -> dict[str, Any]:
        """The functions and modules that it may name, for the arrays of NumPy or of JAX."""
        from formulaic.transforms import TRANSFORMS

        from jaxlife.models.transforms import STATEFUL

        own = {
            name: importlib.import_module(one) if isinstance(one, str) else _on_host(one)
            for name, one in self.functions
        }
        return {
            **{name: getattr(xp, name) for name in _NUMPY},
            **{name: TRANSFORMS[name] for name in (*CONTRASTS, "contr", "I")},
            **STATEFUL,
            "np": xp,
            "exp10": lambda x: x**10 if self.version == 1 else 10.0**x,
            "arrhenius": arrhenius,
            "offset": TRANSFORMS["I"],
            "C": Categorical,
            **own,
        }

    def check_temperatures(self, values_of: Callable[[Expression], np.ndarray | None]) -> None:
        """Refuse a temperature that has no unit and may not be in degrees Celsius."""
        calls = [call for factor in self.factors.values() for call in factor.calls_of("arrhenius")]
        for call in calls if self.version > 1 and "arrhenius" not in dict(self.functions) else ():
            if len(arguments := call.arguments) == 1:
                (temperature,) = arguments
                check_celsius(temperature.text, temperature.column, values_of(temperature))


def _is_own(name: str, namespace: Mapping[str, object]) -> bool:
    """Whether the caller wrote a function that has a built-in one's name. One that was only imported does not count."""
    found = namespace.get(name)
    if name == "offset":
        return callable(found)
    return name != "C" and inspect.isfunction(found) and found.__module__ == namespace.get("__name__")


def _on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """A caller's function may be written in JAX, whose arrays formulaic does not take."""

    def call(*arguments: object, **named: object) -> Any:
        result = function(*arguments, **named)
        return np.asarray(result) if isinstance(result, jax.Array) and is_concrete(result) else result

    return function if is_stateful(function) else call


def is_plain_formula(text: str) -> bool:
    """Whether it only does arithmetic on columns, and calls the built-in transforms. None of it is run."""
    elementwise = _ELEMENTWISE | {f"np.{name}" for name in _NUMPY}
    return all(one.is_arithmetic(elementwise, WEIGHTED | {"C", "arrhenius"}) for one in _read(text).factors.values())


class _Reading(NamedTuple):
    terms: list[Any]
    factors: dict[str, Expression]
    removed: dict[str, Expression]  # those that are written, but are in no term
    powered: list[str]  # those that are raised to a power by themselves


@functools.lru_cache(maxsize=256)
def _read(text: str) -> _Reading:
    from formulaic.parser.types import Factor, Term

    if len(text) > _MAX_CHARACTERS:
        raise ValueError(f"a formula has {len(text):,} characters, and may have {_MAX_CHARACTERS:,}; shorten it.")
    try:
        skeleton, written = _with_placeholders(text)
        parsed = _expanded(skeleton, text)
    except ValueError:
        raise
    except Exception as error:  # formulaic's errors, and Python's for the code within it
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"the formula {text!r} cannot be read: {reason} A name with spaces goes in `backticks`."
        ) from None
    if not len(parsed):
        raise ValueError(f"the formula {text!r} has no term; give one, as in 'stage + age'.")

    def restored(factor: Any) -> Any:
        return Factor(written[factor.expr].text, eval_method="lookup") if factor.expr in written else factor

    used = dict.fromkeys(factor.expr for term in parsed for factor in term.factors if factor.expr in written)
    factors = {written[placeholder].text: written[placeholder] for placeholder in used}
    removed = {one.text: one for one in written.values() if one.text not in factors}
    powered = [written[name].text for name in re.findall(r"(factor\d+) (?:\*\*|\^)", skeleton)]
    return _Reading([Term(map(restored, term.factors)) for term in parsed], factors, removed, powered)


def _with_placeholders(text: str) -> tuple[str, dict[str, Expression]]:
    """The formula with a name in place of each column and each piece of code, and what those names stand for."""
    from formulaic.parser.algos.tokenize import tokenize

    words, placeholders, written = [], dict[str, str](), dict[str, Expression]()
    for token in tokenize(text.lstrip().removeprefix("~")):
        word, kind = token.token, token.kind.value
        if kind in ("name", "python"):
            factor = Expression.of_column(word) if kind == "name" else Expression.of_code(word)
            word = placeholders.setdefault(factor.text, f"factor{len(placeholders)}")
            written.setdefault(word, factor)
        elif kind == "operator" and word == "in":
            word = "%in%"
        elif "~" in word or "|" in word:
            raise ValueError(f"the formula {text!r} must be one right-hand side, as in 'stage + age', without ~ or |.")
        elif not set(word) <= set("+-*/:^()[]0123456789."):
            raise SyntaxError(f"{word} is no column, number or operator.")
        words.append(word)
    return " ".join(words), written


def _expanded(skeleton: str, text: str) -> Any:
    """formulaic's terms, once it is clear that there are not too many."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import ASTNode

    nodes = [DefaultFormulaParser().get_ast(skeleton)]
    for node in nodes:  # it grows, and each operation comes before its operands
        nodes += node.args if isinstance(node, ASTNode) else ()
    sizes = dict[int, int]()
    for node in (node for node in reversed(nodes) if isinstance(node, ASTNode)):
        left, right, *_ = *(sizes.get(id(operand), 1) for operand in node.args), 0, 0
        if node.operator.symbol in ("**", "^"):
            if not (power := getattr(node.args[1], "token", "")).isdecimal() or not 0 < float(power) <= _MAX_ORDER:
                raise SyntaxError(f"a power of terms must be a whole number from 1 to {_MAX_ORDER}; or write I(x**2).")
            size = left ** int(power)
        else:
            size = {":": left * right, "*": left * right + left + right}.get(node.operator.symbol, left + right)
        if size > _MAX_TERMS:
            raise ValueError(f"the formula {text!r} expands to more than {_MAX_TERMS:,} terms; use fewer interactions.")
        sizes[id(node)] = size
    parsed = formulaic.Formula(skeleton)
    if any(len(term.factors) > _MAX_ORDER for term in parsed):
        raise ValueError(f"the formula {text!r} has an interaction of more than {_MAX_ORDER} factors; use fewer.")
    return parsed
