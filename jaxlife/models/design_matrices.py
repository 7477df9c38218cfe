"""Design matrices from formulas.

formulaic settles the columns, their names and their contrasts. Its matrices are NumPy's, so the factors are multiplied
out here, where the covariates may be traced.
"""

import dataclasses
import functools
import math
import operator
import pickle
import types
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlife.core.arrays import Column, Values, is_concrete
from jaxlife.core.labels import Labels
from jaxlife.distributions.conditions import Covariates
from jaxlife.models.factors import Expression, State, is_stateful
from jaxlife.models.formula import STATELESS, WEIGHTED, Categorical, Formula, is_plain_formula

# The design is dense, and the information matrix has the square of its width.
_MAX_LEVELS = 1000
_MAX_COLUMNS = 2000

_Levels = Mapping[str, tuple[Any, ...]]


class _Term(NamedTuple):
    factors: tuple[tuple[str, bool], ...]  # the text of each, and whether it is without the column of its first level
    scale: float


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A formula whose columns are settled: the levels of its categories, and the state of such as `center(x)`."""

    formula: Formula
    names: tuple[str, ...]
    levels: _Levels
    state: State
    terms: tuple[_Term, ...]
    codings: Mapping[tuple[str, bool], np.ndarray]  # of each categorical factor of the terms

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @functools.cached_property
    def _key(self) -> tuple[object, ...]:
        return self.formula, self.names, tuple(self.levels.items()), pickle.dumps(self.state)

    @property
    def has_intercept(self) -> bool:
        return not self.terms[0].factors

    def matrix(self, covariates: Covariates, dtype: np.dtype) -> Values:
        """The design matrix, in the shape of the covariates and then with an axis for the columns."""
        used, xp, shape = self._flattened(covariates)
        rows, working = math.prod(shape), np.dtype(float) if xp is np else dtype

        @functools.cache
        def encoded(factor: tuple[str, bool]) -> Values:
            text, reduced = factor
            if text not in self.levels:
                columns = self._numbers(text, used, xp)[reduced:]
                return xp.stack([xp.broadcast_to(xp.asarray(one, working), rows) for one in columns], axis=1)
            coding = np.vstack([self.codings[factor], np.full(self.codings[factor].shape[1], np.nan)])
            return xp.asarray(coding, working)[xp.broadcast_to(self._places(text, used), rows)]  # -1 is no level

        def interaction(earlier: Values, later: Values) -> Values:
            return (later[:, :, None] * earlier[:, None, :]).reshape(rows, later.shape[1] * earlier.shape[1])

        blocks = [
            functools.reduce(interaction, map(encoded, term.factors), xp.full((rows, 1), term.scale, working))
            for term in self.terms
        ]
        return xp.asarray(xp.concatenate(blocks, axis=1), dtype).reshape(*shape, len(self.names))

    def columns(self, covariates: Covariates, dtype: np.dtype) -> list[Values]:
        """Each column of the design matrix, in the shape of the covariates."""
        matrix = self.matrix(covariates, dtype)
        return list(np.moveaxis(matrix, -1, 0) if isinstance(matrix, np.ndarray) else jnp.unstack(matrix, axis=-1))

    def offset(self, covariates: Covariates, dtype: np.dtype) -> Values:
        """The sum of the offsets, in the shape of the covariates."""
        used, xp, shape = self._flattened(covariates)
        total = sum(column for text in self.formula.offsets for column in self._numbers(text, used, xp))
        return xp.broadcast_to(xp.asarray(total, dtype), math.prod(shape)).reshape(shape)

    def categories(self, covariates: Covariates) -> dict[str, Any]:
        """For each categorical factor, the position of each row's level."""
        return {text: self._places(text, covariates) for text in self.levels}

    def _flattened(self, covariates: Covariates) -> tuple[Covariates, Any, tuple[int, ...]]:
        used = {name: covariates[name] for name in self.formula.variables}
        xp = np if is_concrete(used) else jnp
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(dict(covariates))))
        return jax.tree.map(lambda column: xp.broadcast_to(column, shape).reshape(-1), used), xp, shape

    def _places(self, text: str, covariates: Covariates) -> Any:
        xp: Any = np if is_concrete(dict(covariates)) else jnp
        values, levels = (
            _evaluate(self.formula, self.formula.factors[text], covariates, xp, self.state),
            self.levels[text],
        )
        values = values.data if isinstance(values, Categorical) else values
        places: Any
        if isinstance(values, Labels):
            places = values.positions(levels).astype(np.int32)
        elif xp is np:  # the levels may be of any type
            places = sum((np.asarray(values == level, np.int32) * (i + 1) for i, level in enumerate(levels)), -1)
        else:
            matches = jnp.asarray(values)[:, None] == np.asarray(levels, jnp.result_type(values))[None, :]
            places = jnp.where(matches.any(axis=1), lax.argmax(matches, 1, np.int32), -1)
        if is_concrete(places) and np.any(unseen := np.broadcast_to(places < 0, np.shape(*jax.tree.leaves(values)))):
            level = (values.decoded() if isinstance(values, Labels) else np.asarray(values))[unseen].tolist()[0]
            raise ValueError(
                f"{text} has the level {level!r}, which the model has not seen; its levels are {list(levels)}."
            )
        return places

    def _numbers(self, text: str, covariates: Covariates, xp: Any) -> list[Values]:
        factor = self.formula.factors[text]
        values = _evaluate(self.formula, factor, covariates, xp, self.state)
        if isinstance(values, Labels | Categorical):
            raise ValueError(f"the covariate {text!r} is a number in the model, but is given as text; convert it.")
        columns = [xp.asarray(column, float) if xp is np else column for column in _columns_in(values, xp)]
        for column in columns if xp is np and not factor.is_column else ():
            if not np.isfinite(column).all():
                raise ValueError(
                    f"{text} is {column[~np.isfinite(column)][0]} at position {np.argmin(np.isfinite(column))}; "
                    "correct that covariate, or change the formula."
                )
        return columns


def _columns_in(values: Any, xp: Any) -> list[Values]:
    if isinstance(values, dict):
        return [column for key, column in values.items() if not str(key).startswith("__")]
    return list(xp.asarray(values).T) if np.ndim(values) == 2 else [values]


def _evaluate(
    formula: Formula,
    factor: Expression,
    covariates: Covariates,
    xp: types.ModuleType,
    state: State,
    counts: np.ndarray | None = None,
) -> Any:
    if factor.is_column:
        return covariates[factor.variables[0]]
    try:
        with np.errstate(all="ignore"):
            return factor.evaluate(covariates, formula.context(xp), state, counts)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{factor.text} is computed in NumPy, so it cannot be used where covariates are traced, as in a study; "
            "write it with arithmetic, as in I(x**2), or with jax.numpy."
        ) from error
    except Exception as error:  # the formula is code, and can raise anything
        texts = [
            f" The covariate {name!r} is text." for name in factor.variables if isinstance(covariates[name], Labels)
        ]
        raise ValueError(f"{factor.text} cannot be computed for these covariates: {error}{''.join(texts)}") from error


def check_temperatures(formula: Formula, covariates: Covariates | None) -> None:
    """Refuse `arrhenius` without a unit, where the name or the values of its temperature leave that in doubt."""

    def values_of(temperature: Expression) -> np.ndarray | None:
        if covariates is None or not covariates.keys() >= set(temperature.variables):
            return None
        used = {name: covariates[name] for name in temperature.variables}
        if not is_concrete(used) or temperature.called & WEIGHTED:
            return None
        values = _evaluate(formula, temperature, jax.tree.map(np.asarray, used), np, {})
        return None if isinstance(values, Labels) else values

    formula.check_temperatures(values_of)


def design_for(formula: Formula, covariates: Covariates | None, counts: Column | None = None) -> Design:
    """The design for `counts` units of each row of covariates, by default one. Without any, variables are numbers."""
    used = {name: covariates[name] for name in formula.variables} if covariates is not None else {}
    rows: Any = np.asarray(counts) > 0 if counts is not None and is_concrete(counts) else ...
    levels = {
        name: tuple(column.present(rows)) if is_concrete(column) else column.levels
        for name, column in used.items()
        if isinstance(column, Labels)
    }
    known = covariates is not None and is_concrete(used)
    needs_no_data = not formula.functions and formula.called <= STATELESS and is_plain_formula(formula.text)
    if needs_no_data or (not known and formula.built_in.isdisjoint({"C", *WEIGHTED})):
        return _stateless_design(formula, tuple(levels.items()))
    if not known or (formula.built_in & WEIGHTED and not is_concrete(counts)):
        raise ValueError(
            f"the columns of {formula.text!r} depend on the values of its covariates and on their counts, which are "
            "not known here; settle them first, with "
            f"model.for_covariates({', '.join(f'{name}=[...]' for name in formula.variables)})."
        )
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(used))) or (1,)
    used = jax.tree.map(lambda column: np.broadcast_to(np.asarray(column, float), shape)[rows].ravel(), used)
    if rows is ... or formula.version == 1 or not used:
        units = np.ones(max(map(len, jax.tree.leaves(used)), default=1))
    else:
        units = np.asarray(counts, float)[rows]
    if np.any(units != 1) and (own := [name for name, one in formula.functions if is_stateful(one)]):
        raise ValueError(f"your stateful transform {own[0]} cannot weigh counts; compute its column beforehand.")
    design = _settled(formula, used, levels, units)
    _check_row_by_row(design, used, units.size)
    return design


@functools.lru_cache(maxsize=256)
def _stateless_design(formula: Formula, levels: tuple[tuple[str, tuple[Any, ...]], ...]) -> Design:
    known = dict(levels)
    example = {name: Labels(np.zeros(2), known[name]) if name in known else np.ones(2) for name in formula.variables}
    return _settled(formula, example, known, np.ones(2))


def _check_row_by_row(design: Design, covariates: Covariates, size: int) -> None:
    """Require that each factor is finite, and that its value in a row depends on that row alone."""
    for text in design.formula.factors:

        def columns(covariates: Covariates, text: str = text) -> list[Values]:
            return (
                [design._places(text, covariates)] if text in design.levels else design._numbers(text, covariates, np)
            )

        matrix = np.stack([np.broadcast_to(column, size) for column in columns(covariates)], axis=1)
        for row in {0, size // 2, size - 1}:
            alone = np.ravel(columns(jax.tree.map(operator.itemgetter([row]), dict(covariates))))
            if not np.isclose(alone, matrix[row], rtol=1e-5, atol=1e-9 * np.abs(matrix).max(axis=0)).all():
                raise ValueError(
                    f"{text} depends on other rows than its own, so it has no value under new conditions; use "
                    "center(x) or scale(x), or compute the column beforehand."
                )


def _settled(formula: Formula, covariates: Covariates, levels: _Levels, counts: np.ndarray) -> Design:
    import formulaic
    import pandas as pd

    terms, state, examples, widths = formula.terms(), State(), dict[str, Any](), dict[str, int]()
    for text, factor in formula.factors.items():
        columns = {name: covariates[name] for name in factor.variables}
        if factor.is_call_of("C"):  # so that a level is named 170, not 170.0
            columns |= {name: x.astype(np.int64) for name, x in columns.items() if name not in levels and _is_whole(x)}
        columns |= {name: _with_levels(columns[name], levels[name]) for name in columns.keys() & levels.keys()}
        examples[text], widths[text] = _first_row(text, _evaluate(formula, factor, columns, np, state, counts))
        if sum(widths.values()) - len(widths) > _MAX_COLUMNS:  # no further factor can bring the width down
            break
    width = sum(math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in terms)
    if width > _MAX_COLUMNS:
        raise ValueError(
            f"the terms of {formula.text!r} have more than the {_MAX_COLUMNS:,} columns that a formula may have; use "
            "fewer interactions, or merge levels."
        )
    try:
        expanded = formulaic.Formula(terms, _ordering="none")
        spec = expanded.get_model_matrix(
            pd.DataFrame({"": [0]}), examples, output="numpy", na_action="ignore"
        ).model_spec
    except Exception as error:  # the options of a category can be anything
        raise ValueError(f"the formula {formula.text!r} cannot be computed: {error}") from error
    contrasts = {factor.expr: one for factor, one in spec.factor_contrasts.items()}
    for text, one in contrasts.items():
        if len(one.levels) < 2:
            raise ValueError(f"{text} has the one level {one.levels[0]!r}, so it explains nothing; leave it out.")
    scoped = tuple(
        _Term(tuple((one.factor.expr, one.reduced) for one in term.factors), term.scale)
        for structure in spec.structure
        for term in structure.scoped_terms
    )
    codings = {
        (text, reduced): np.asarray(contrasts[text].get_coding_matrix(reduced), float)
        for text, reduced in {factor for term in scoped for factor in term.factors if factor[0] in contrasts}
    }
    found = {text: tuple(one.levels) for text, one in contrasts.items()}
    return Design(formula, tuple(spec.column_names), found, state, scoped, codings)


def _is_whole(values: np.ndarray) -> bool:
    return not np.any(values % 1) and bool(np.all(np.abs(values) < 2**62))


def _with_levels(column: Labels, levels: tuple[Any, ...]) -> Labels:
    """The same labels, among the levels that occur."""
    if column.levels == levels:
        return column
    return Labels(np.unique(column.codes, return_inverse=True)[1].astype(float), levels)


def _first_row(text: str, values: Any) -> tuple[Any, int]:
    """One row of a factor, which is all that formulaic needs to name its columns, and how many it has."""
    import pandas as pd
    from formulaic.materializers.types import FactorValues
    from formulaic.transforms import C

    if isinstance(values, Labels | pd.Categorical):
        values = Categorical(values)
    if not isinstance(values, Categorical):
        if isinstance(values, dict):
            first: Any = {key: np.zeros(1) for key in values}
        else:
            first = values[:1] if np.ndim(values) == 2 else np.zeros(1)
        metadata = getattr(values, "__formulaic_metadata__", None)
        return FactorValues(first, metadata=metadata) if metadata else first, len(_columns_in(values, np))
    data, contrasts, chosen, spans_intercept = values
    if not isinstance(data, Labels) and (isinstance(data, dict) or np.ndim(data) != 1):
        raise ValueError(f"{text} must have one label in each row; give C one column.")
    levels = pd.Index(data.levels) if isinstance(data, Labels) else pd.Categorical(data).categories
    if (size := max(len(levels), np.asarray(chosen).size)) > _MAX_LEVELS:
        raise ValueError(
            f"{text} has {size:,} levels, and a category may have {_MAX_LEVELS:,}; if it is a serial number, leave it "
            "out, and if it is a measurement, give it as a number."
        )
    first = pd.Series(pd.Categorical.from_codes([0 if len(levels) else -1], levels))
    return C(first, contrasts, levels=chosen, spans_intercept=spans_intercept), size
