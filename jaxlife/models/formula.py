"""Design matrices from formulas.

formulaic reads a formula, and settles its columns, their names and their contrasts. Its matrices are NumPy's, so the
factors are multiplied out here, where the covariates may be traced.
"""

import ast
import functools
import importlib
import itertools
import math
import operator
import pickle
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlife.distributions.conditions import Covariates
from jaxlife.numerics.arrays import Mask, Values, is_concrete
from jaxlife.numerics.labels import Labels

_INVERSE_BOLTZMANN, _FREEZING = 11604.518, 273.15  # kelvins per electronvolt, and kelvins at 0 °C
_ELEMENTWISE = ("exp", "exp2", "log", "log2", "log10", "sqrt")
_STATELESS = frozenset({*_ELEMENTWISE, "I", "arrhenius"})  # a formula of these alone needs no data to be read
_CONTRASTS = frozenset({"Diff", "Helmert", "Poly", "Sum", "Treatment"})
_STATEFUL = frozenset({"C", "bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"})
_DOTTED = frozenset({*(f"np.{name}" for name in _ELEMENTWISE), *(f"contr.{name.lower()}" for name in _CONTRASTS)})
_ARITHMETIC = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.Compare, ast.cmpop),
)


def arrhenius(celsius: Any) -> Any:
    """1 / kT in reciprocal electronvolts, so that its coefficient is the activation energy."""
    return _INVERSE_BOLTZMANN / (celsius + _FREEZING)


class Formula(NamedTuple):
    """The right-hand side of a formula, and the caller's functions and modules that it names."""

    text: str
    functions: tuple[tuple[str, Any], ...] = ()  # a module by its name, so that it can be pickled

    @classmethod
    def of(cls, text: Any, namespace: Mapping[str, Any]) -> "Formula":
        if not isinstance(text, str):
            raise ValueError(f"a formula is text, such as 'arrhenius(celsius) + log(volts)', got {text!r}.")
        from formulaic.transforms import TRANSFORMS

        own = sorted(_read(text).called - {*TRANSFORMS, *_STATELESS})
        for name in own:
            if not (callable(found := namespace.get(name)) or isinstance(found, types.ModuleType)):
                raise ValueError(f"the formula {text!r} calls {name}, which is not defined; define it first.")
        found = {name: namespace[name] for name in own}
        return cls(text, tuple((n, f.__name__ if isinstance(f, types.ModuleType) else f) for n, f in found.items()))

    @property
    def variables(self) -> tuple[str, ...]:
        return _read(self.text).variables

    def context(self, xp: Any) -> dict[str, Any]:
        own = {
            name: importlib.import_module(one) if isinstance(one, str) else _on_arrays(one)
            for name, one in self.functions
        }
        return {"np": xp, **{name: getattr(xp, name) for name in _ELEMENTWISE}, "arrhenius": arrhenius, **own}


def _on_arrays(function: Any) -> Any:
    """A caller's function may be written in JAX, which does not take pandas' columns."""

    def call(*arguments: Any, **named: Any) -> Any:
        result = function(*(one.to_numpy() if hasattr(one, "to_numpy") else one for one in arguments), **named)
        return np.asarray(result) if isinstance(result, jax.Array) and is_concrete(result) else result

    return function if hasattr(function, "__is_stateful_transform__") else call


class _Reading(NamedTuple):
    parsed: Any
    variables: tuple[str, ...]
    called: frozenset[str]
    categories: frozenset[str]  # the variables inside C(...)


@functools.lru_cache(maxsize=256)
def _read(text: str) -> _Reading:
    import formulaic
    from formulaic.utils.code import sanitize_variable_names

    try:
        parsed = formulaic.Formula(text)
    except Exception as error:  # its own errors, and Python's for the code within it
        reason = str(error).strip().partition("\n")[0]
        raise ValueError(
            f"the formula {text!r} cannot be read: {reason} A name with spaces goes in `backticks`."
        ) from None
    if not isinstance(parsed, formulaic.formula.SimpleFormula) or not len(parsed):
        raise ValueError(f"the formula {text!r} must be one right-hand side, as in 'stage + age', without ~ or |.")
    variables, called, categories = list[str](), set[str](), set[str]()
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            variables.append(factor.expr)
        elif factor.eval_method.value == "python":
            aliases: dict[str, str] = {}
            nodes = list(ast.walk(ast.parse(sanitize_variable_names(factor.expr, {}, aliases))))
            heads = [node.func for node in nodes if isinstance(node, ast.Call)]
            heads += [node.value for node in nodes if isinstance(node, ast.Attribute)]
            names = [node for node in nodes if isinstance(node, ast.Name) and node.id not in _CONTRASTS]
            called.update(node.id for node in names if node in heads)
            variables += (own := [aliases.get(node.id, node.id) for node in names if node not in heads])
            categories.update(own if factor.expr.startswith("C(") else ())
    return _Reading(parsed, tuple(dict.fromkeys(variables)), frozenset(called), frozenset(categories))


def is_plain_formula(text: str) -> bool:
    """Whether it only does arithmetic on columns, and calls formulaic's transforms. None of it is run."""
    from formulaic.utils.code import sanitize_variable_names

    def is_plain(node: ast.AST) -> bool:
        if isinstance(node, ast.Attribute):
            return ast.unparse(node) in _DOTTED
        if isinstance(node, ast.Call):
            return (
                isinstance(node.func, ast.Attribute)
                or getattr(node.func, "id", None) in _STATELESS | _CONTRASTS | _STATEFUL
            )
        return isinstance(node, _ARITHMETIC)

    codes = [
        factor.expr for term in _read(text).parsed for factor in term.factors if factor.eval_method.value == "python"
    ]
    return all(
        is_plain(node)
        for code in codes
        for node in ast.walk(ast.parse(sanitize_variable_names(code, {}, {}), mode="eval"))
    )


class Design:
    """A formula whose columns are settled: the levels of its categories, and the state of such as `center(x)`."""

    def __init__(self, formula: Formula, spec: Any) -> None:
        self.formula, self._spec, self.state = formula, spec, spec.transform_state
        self.names: tuple[str, ...] = tuple(spec.column_names)
        self.has_intercept = not spec.structure[0].scoped_terms[0].factors
        self.levels = {factor.expr: tuple(state.levels) for factor, state in spec.factor_contrasts.items()}
        self._codings = {
            (factor.expr, reduced): np.asarray(state.get_coding_matrix(reduced), float)
            for factor, state in spec.factor_contrasts.items()
            for reduced in (False, True)
        }
        self._key = formula, self.names, tuple(self.levels.items()), pickle.dumps(spec.transform_state)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def columns(self, covariates: Covariates, dtype: Any) -> list[Values]:
        """Each column of the design matrix, in the shape of the covariates."""
        used = {name: covariates[name] for name in self.formula.variables}
        xp: Any = np if is_concrete(used) else jnp
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(dict(covariates))))
        used = jax.tree.map(lambda column: xp.broadcast_to(column, shape).reshape(-1), used)

        @functools.cache
        def encoded(scoped: Any) -> list[Values]:
            if scoped.factor.expr not in self.levels:
                return self._numbers(scoped.factor.factor, used, xp)
            table = xp.asarray(self._codings[scoped.factor.expr, scoped.reduced], dtype)
            places = self.places(scoped.factor.factor, used)
            return [xp.where(places < 0, np.nan, column[places]) for column in table.T]

        columns = [
            functools.reduce(operator.mul, factors if term.scale == 1 and factors else (*factors, term.scale))
            for structure in self._spec.structure
            for term in structure.scoped_terms
            for factors in itertools.product(*map(encoded, reversed(term.factors)))
        ]
        return [xp.broadcast_to(xp.asarray(one, dtype), math.prod(shape)).reshape(shape) for one in columns]

    def categories(self, covariates: Covariates) -> dict[str, Any]:
        """For each categorical factor, the position of each row's level."""
        return {factor.expr: self.places(factor, covariates) for factor in self._spec.factor_contrasts}

    def places(self, factor: Any, covariates: Covariates) -> Any:
        xp: Any = np if is_concrete(dict(covariates)) else jnp
        values, levels = self._evaluate(factor, covariates, xp), self.levels[factor.expr]
        places: Any
        if isinstance(values, Labels):
            places = values.positions(levels).astype(np.int32)
        else:
            places = sum((xp.asarray(values == level).astype(np.int32) * (i + 1) for i, level in enumerate(levels)), -1)
        if is_concrete(places) and np.any(unseen := np.broadcast_to(places < 0, np.shape(*jax.tree.leaves(values)))):
            level = (values.decoded() if isinstance(values, Labels) else np.asarray(values))[unseen].tolist()[0]
            raise ValueError(
                f"{factor.expr} has the level {level!r}, which the model has not seen; its levels are {list(levels)}."
            )
        return places

    def _numbers(self, factor: Any, covariates: Covariates, xp: Any) -> list[Values]:
        values = self._evaluate(factor, covariates, xp)
        if isinstance(values, Labels):
            raise ValueError(
                f"the covariate {factor.expr!r} is a number in the model, but is given as text; convert it."
            )
        if isinstance(values, dict):
            columns = [column for key, column in values.items() if not str(key).startswith("__")]
        else:
            columns = list(xp.asarray(values).T) if np.ndim(values) == 2 else [values]
        columns = [xp.asarray(column, float) if xp is np else column for column in columns]
        for column in columns if xp is np and factor.eval_method.value == "python" else ():
            if not np.isfinite(column).all():
                raise ValueError(
                    f"{factor.expr} is {column[~np.isfinite(column)][0]} at position {np.argmin(np.isfinite(column))}; "
                    "correct that covariate, or change the formula."
                )
        return columns

    def _evaluate(self, factor: Any, covariates: Covariates, xp: Any) -> Any:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        if factor.eval_method.value == "lookup":
            return covariates[factor.expr]
        names = {**TRANSFORMS, **_traceable_transforms(), **self.formula.context(xp)}
        names |= {name: covariates[name] for name in self.formula.variables}
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(factor.expr, names, {}, self._spec.transform_state, self._spec)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                f"{factor.expr} is computed in NumPy, so it cannot be used where covariates are traced, as in a study; "
                "write it with arithmetic, as in I(x**2), or with jax.numpy."
            ) from error
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(f"{factor.expr} cannot be computed for these covariates: {error}") from error


@functools.cache
def _traceable_transforms() -> dict[str, Any]:
    from formulaic.utils.stateful_transforms import stateful_transform

    @stateful_transform
    def standardised(data: Any, *_: Any, _state: Any = None, **__: Any) -> Any:
        centre, scale = _state["center"], _state["scale"]
        return (data - (0 if centre is None else float(centre))) / (1 if scale is None else float(scale))

    return {"C": lambda data, *_, **__: data, "center": standardised, "scale": standardised}


def design_for(formula: Formula, covariates: Covariates | None, rows: Mask | Any = ...) -> Design:
    """The design for some `rows` of these covariates. Without any, every variable is a number."""
    reading = _read(formula.text)
    used = {name: covariates[name] for name in formula.variables} if covariates is not None else {}
    rows = rows if is_concrete(rows) else ...
    levels = {
        name: tuple(column.present(rows)) if is_concrete(column) else column.levels
        for name, column in used.items()
        if isinstance(column, Labels)
    }
    if reading.called <= _STATELESS:
        return _stateless_design(formula, tuple(levels.items()))
    if covariates is None or not is_concrete(used):
        if reading.called.isdisjoint({"C", "bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}):
            return _stateless_design(formula, tuple(levels.items()))
        raise ValueError(
            f"the columns of {formula.text!r} depend on the values of its covariates, which are not known here; "
            f"settle them first, with model.for_covariates({', '.join(f'{name}=[...]' for name in formula.variables)})."
        )
    return _checked_design(formula, jax.tree.map(lambda column: np.asarray(column)[rows], used), levels)


@functools.lru_cache(maxsize=256)
def _stateless_design(formula: Formula, levels: tuple[tuple[str, tuple[Any, ...]], ...]) -> Design:
    known = dict(levels)
    example = {name: Labels(np.zeros(2), known[name]) if name in known else np.ones(2) for name in formula.variables}
    return _materialised(formula, example, known)[0]


def _checked_design(formula: Formula, covariates: Covariates, levels: Mapping[str, tuple[Any, ...]]) -> Design:
    design, matrix = _materialised(formula, covariates, levels)
    design.columns(covariates, np.float64)  # it names what is not finite
    for row in {0, len(matrix) // 2, len(matrix) - 1}:
        alone = design.columns(jax.tree.map(operator.itemgetter(row), dict(covariates)), np.float64)
        if not (same := np.isclose(alone, matrix[row], rtol=1e-5, atol=1e-9 * np.abs(matrix).max(axis=0))).all():
            raise ValueError(
                f"{design.names[np.argmin(same)]} depends on other rows than its own, so it has no value under new "
                "conditions; use center(x) or scale(x), or compute the column beforehand."
            )
    return design


def _materialised(formula: Formula, covariates: Covariates, levels: Mapping[str, Any]) -> tuple[Design, np.ndarray]:
    import pandas as pd

    reading = _read(formula.text)

    def column(name: str, values: Any) -> Any:
        if name in levels:
            return pd.Categorical.from_codes(values.positions(levels[name]).astype(int), levels[name])
        is_whole = name in reading.categories and not np.any(values % 1)  # so that a level is named 170, not 170.0
        return values.astype(np.int64 if is_whole else np.float64)

    frame = pd.DataFrame({name: column(name, values) for name, values in covariates.items()} or {"": [0]})
    try:
        with np.errstate(all="ignore"):
            matrix = reading.parsed.get_model_matrix(frame, formula.context(np), output="numpy", na_action="ignore")
    except Exception as error:  # the formula is code, and can raise anything
        text = "".join(f" The covariate {name!r} is text." for name in levels)
        raise ValueError(f"the formula {formula.text!r} cannot be computed: {error}{text}") from error
    design = Design(formula, matrix.model_spec)
    for name, found in design.levels.items():
        if len(found) < 2:
            raise ValueError(f"{name} has the one level {found[0]!r}, so it explains nothing; leave it out.")
    return design, np.asarray(matrix, float)
