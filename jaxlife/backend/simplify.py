"""A function without its repeated and unused operations, whole or in stages.

XLA removes those too, but only after each has been differentiated, batched and lowered in Python. For a Hessian inside
a loop inside `vmap`, that is most of the time before compilation starts.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.tree_util import Partial

from jaxlife.backend.barriers import optimization_barrier
from jaxlife.backend.elementary import is_vector_log
from jaxlife.backend.jaxprs import Atom, apply_equation, called_program, open_jaxpr, type_of
from jaxlife.backend.tracing import abstract, contents, digest, largest_array, operation_count
from jaxlife.core.arrays import is_concrete

_SHORT_CALL = 8  # a `jit` of more operations stays a call, since JAX then transforms it once for all its uses
# XLA copies no such operation into several kernels. A `cond` here is the choice of a `log` for the platform.
_NEVER_COPIED = frozenset({"div", "exp", "log", "cond", "optimization_barrier"})
_FREE = frozenset({"broadcast_in_dim", "convert_element_type"})
_KERNEL_COST, _SHORTEST_STORED = 40, 3  # in elementwise operations


class _Step(NamedTuple):
    eqn: JaxprEqn
    inputs: list[int]  # places in the list of values
    outputs: list[int]
    stored: bool = False  # behind a barrier


class _Program:
    """A function as straight-line steps, with one step for all that compute the same thing."""

    def __init__(self, function: Callable[..., Any], example: Any, last_derivative: bool, flat: bool = False) -> None:
        closed, result = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*abstract(example))
        self.constants = list(closed.consts)
        self.structure: Any = jax.tree.structure(result)
        self._last_derivative, self._seen, self.steps = last_derivative, dict[Any, list[int]](), list[_Step]()
        self._values: list[Any] = []
        self._longest_inlined = np.inf if flat else _SHORT_CALL
        self._exponents: dict[int, int] = {}  # for the place of each exp(u), that of u
        self.inputs = [self._new() for _ in (*closed.consts, *closed.in_avals)]
        constants = [self._first_equal(*pair) for pair in zip(self.constants, self.inputs, strict=False)]
        self.outputs = self._add(closed, constants + self.inputs[len(constants) :])

    def _new(self, value: Any = None) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _first_equal(self, constant: Any, place: int) -> int:
        """Code that is traced twice makes its arrays twice, and all that follows from them would be computed twice."""
        if not (self._last_derivative and is_concrete(constant)):  # equal leaves may yet have different tangents
            return place
        return self._seen.setdefault((jax.typeof(constant), contents(constant)), [place])[0]

    def _add(self, program: ClosedJaxpr, given: list[int]) -> list[int]:
        jaxpr = open_jaxpr(program)
        places = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

        def place(atom: Atom) -> int:
            if not isinstance(atom, Literal):
                return places[atom]
            key = type_of(atom), np.asarray(atom.val).tobytes()
            return self._seen.setdefault(key, self._seen.get(key) or [self._new(atom.val)])[0]

        for eqn in jaxpr.eqns:
            places.update(zip(eqn.outvars, self._add_step(eqn, list(map(place, eqn.invars))), strict=True))
        return list(map(place, jaxpr.outvars))

    def _add_step(self, eqn: JaxprEqn, inputs: list[int]) -> list[int]:
        name, params, body = eqn.primitive.name, eqn.params, called_program(eqn)
        # This also keeps the derivatives where exp(u) underflows.
        if (name == "log" or (body is not None and is_vector_log(body))) and inputs[0] in self._exponents:
            return [self._exponents[inputs[0]]]
        if body is not None and (len(body.eqns) <= self._longest_inlined if name == "jit" else self._last_derivative):
            return self._add(body, [*map(self._new, body.consts), *inputs])
        # A custom rule is a new closure at each trace, so the function's name and body stand for it.
        custom = body if name == "custom_jvp_call" else None
        what = (digest(custom), open_jaxpr(custom).debug_info.func_src_info) if custom else tuple(params.items())
        key = eqn.primitive, what, *inputs, id(eqn) if eqn.effects else None
        if key not in self._seen:
            self._seen[key] = [self._new() for _ in eqn.outvars]
            self.steps.append(_Step(eqn, inputs, self._seen[key]))
            if name == "exp":
                self._exponents[self._seen[key][0]] = inputs[0]
        return self._seen[key]

    def run(self, steps: list[_Step], given: list[int], wanted: list[int], *arguments: Any) -> list[Any]:
        """The values at the `wanted` places, from the leaves of the arguments at the `given` ones."""
        values = self._values.copy()
        for place, value in zip(given, jax.tree.leaves(arguments), strict=True):
            values[place] = value
        for eqn, inputs, outputs, stored in steps:
            for place, result in zip(outputs, apply_equation(eqn, *(values[i] for i in inputs)), strict=True):
                values[place] = optimization_barrier(result) if stored else result
        return [values[place] for place in wanted]

    def finish(self, steps: list[_Step], given: list[int], *arguments: Any) -> Any:
        return self.structure.unflatten(self.run(steps, given, self.outputs, *arguments))


def _needed(steps: list[_Step], wanted: Iterable[int]) -> list[_Step]:
    live, needed = set(wanted), []
    for step in reversed(steps):
        if step.eqn.effects or live.intersection(step.outputs):
            live.update(step.inputs)
            needed.append(step)
    return needed[::-1]


def simplified(function: Callable[..., Any], *example: Any, last_derivative: bool = False) -> Callable[..., Any]:
    """The function, for arguments like these, as a pytree whose leaves are what it closes over.

    `last_derivative` promises that the result is not differentiated, so that custom rules can be dropped.
    """
    program = _Program(function, example, last_derivative)
    steps = _needed(program.steps, program.outputs)
    return Partial(functools.partial(program.finish, steps, program.inputs), program.constants)


def with_shared_work_stored(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """`simplified`, for a function that takes many sums over the same rows and is not differentiated.

    On a CPU each sum is a kernel, into which XLA copies all the cheap operations behind it. Here an array is stored
    where its copies would cost more than a kernel of its own.
    """
    program = _Program(function, example, last_derivative=True, flat=True)
    steps = _needed(program.steps, program.outputs)
    kernels, readers = defaultdict[int, set[int]](set), defaultdict[int, set[int]](set)  # by place, as indices of steps

    def is_copied(index: int) -> bool:
        eqn, _, (place, *others), _ = steps[index]
        on_rows = not others and all(type_of(var).shape for var in eqn.outvars)
        return on_rows and (eqn.primitive.name not in _NEVER_COPIED or len(kernels[place]) < 2)

    for index, step in reversed(list(enumerate(steps))):
        for place in step.inputs:
            readers[place].add(index)
            kernels[place] |= kernels[step.outputs[0]] if is_copied(index) else {index}
    behind = defaultdict[int, set[int]](set)  # the steps that would be copied with an array
    for index, step in enumerate(steps):
        if is_copied(index):
            (place,), own = step.outputs, set() if step.eqn.primitive.name in _FREE else {index}
            chain = own.union(*(behind[one] for one in step.inputs))
            worth = len(chain) >= _SHORTEST_STORED and len(chain) * (len(kernels[place]) - 1) >= _KERNEL_COST
            if worth and len(readers[place]) > 1 and type_of(step.eqn.outvars[0]).dtype != bool:
                steps[index] = step._replace(stored=True)
            else:
                behind[place] = chain
    return Partial(functools.partial(program.finish, steps, program.inputs), program.constants)


class Stage(NamedTuple):
    """`run(shared, x, found)`, where `found` lists all that the earlier stages have given."""

    run: Callable[[Any, Any, list[Any]], Any]
    handed: list[Any]  # the shapes and types of the list that it gives. The last gives the function's result instead


def in_stages(function: Callable[[Any, Any], Any], shared: Any, x: Any, large: int, length: float) -> list[Stage]:
    """Cut a function that is not differentiated where it first needs arrays of `large` elements. `x` is one array.

    What comes before is cut further, into stages of about `length` operations.
    """
    program = _Program(function, (shared, x), last_derivative=True)
    varying, late, types = {program.inputs[-1]}, set[int](), dict[int, Any]()
    constant, early, last = list[_Step](), list[_Step](), list[_Step]()
    for step in _needed(program.steps, program.outputs):
        varies = not varying.isdisjoint(step.inputs)
        is_late = not late.isdisjoint(step.inputs) or (varies and largest_array(step.eqn) >= large)
        types.update(zip(step.outputs, (type_of(var) for var in step.eqn.outvars), strict=True))
        varying.update(step.outputs if varies else ())
        late.update(step.outputs if is_late else ())
        (last if is_late else early if varies else constant).append(step)  # what is constant is not handed over
    parts, given, stages = [*_cut(early, length), last], program.inputs, []
    for index, part in enumerate(parts[:-1]):
        read = {place for later in parts[index + 1 :] for step in later for place in step.inputs}.union(program.outputs)
        handed = [place for step in part for place in step.outputs if place in read]
        run = functools.partial(program.run, _needed(constant + part, handed), given, handed, program.constants)
        stages.append(Stage(run, [types[place] for place in handed]))
        given = given + handed
    finish = functools.partial(program.finish, _needed(constant + last, program.outputs), given, program.constants)
    return [*stages, Stage(finish, [])]


def _cut(steps: list[_Step], length: float) -> list[list[_Step]]:
    """Into parts of nearly equal length. A loop stays whole."""
    sizes = np.array([operation_count(step.eqn) for step in steps])
    count = max(1, round(sizes.sum() / length))
    numbers = (sizes.cumsum() - sizes / 2) * count // max(sizes.sum(), 1)
    return [[step for step, its in zip(steps, numbers, strict=True) if its == one] for one in np.unique(numbers)]
