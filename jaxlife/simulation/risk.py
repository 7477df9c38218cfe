"""The risks of a study as a pure function, with unbiased derivatives.

Each replication is differentiated by itself, in forward mode, and the derivatives are summed chunk by chunk. So
memory is bounded by the chunk whatever transformation is applied, and a failed replication is left out of every
derivative just as it is left out of the value.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlife.decision.targets import Function
from jaxlife.inference.likelihood import likelihood
from jaxlife.numerics.checks import check_instance, whole_number
from jaxlife.numerics.jumps import may_jump
from jaxlife.numerics.newton import MAX_STEPS
from jaxlife.numerics.random import as_key, key_words
from jaxlife.numerics.status import Status
from jaxlife.numerics.tree import Real, float_dtype
from jaxlife.sampling.sample import Sample
from jaxlife.simulation.chunks import precision
from jaxlife.simulation.replication import Setup, draw, judge, replication_key, score
from jaxlife.simulation.sizing import choose_sizes, describe_backend
from jaxlife.simulation.study import Study

_RUNG = 1  # a traced status cannot send a replication on to a finer grid, so all start on a finer one


class _Plan(NamedTuple):
    structure: Any
    replications: int
    chunk: int
    pad: bool
    orders: tuple[tuple[int, ...], ...] = ()  # for each order of derivative, the leaves that it is taken in


def risk(study: Study, key: Array, replications: int, *, chunk: int | None = None) -> dict[str, Any]:
    """The Monte Carlo risks of a study, as `risk(...)[estimator][target][metric]`.

    It composes with `jit`, `vmap`, `grad` and `hessian`, in every number of the study. The metrics are "mean",
    "bias", "mse", each loss's label, and "failed", the number of replications that the averages leave out. The
    study's own `metrics`, which jump, are for `jl.simulate` only.

    Args:
        study: a `jl.Study`. The work is done in the float type of its truth.
        key: a JAX random key. `jax.random.key(seed)` gives the samples of `jl.simulate(..., seed=seed)`.
        replications: how many life tests to simulate. It sets a size, so changing it recompiles.
        chunk: how many of them to hold in memory at once.

    >>> def mse(rate):
    ...     study = jl.Study(jl.Exponential(rate=rate), jl.schemes.TypeII(10, 8), {"mle": jl.estimators.MLE()})
    ...     return jl.risk(study, jax.random.key(0), 1000)["mle"]["rate"]["mse"]
    >>> value, slope = jax.value_and_grad(mse)(2.0)  # the risk is proportional to rate²
    >>> round(float(slope / value), 9)
    1.0
    """
    check_instance("study", study, Study, "jl.Study(truth, scheme, estimators)")
    replications, dtype = whole_number("replications", replications), float_dtype(study.truth)
    if replications > 2 * 10**9:
        raise ValueError(f"jl.risk takes at most 2,000,000,000 replications, got {replications}; use jl.simulate.")
    setup = Setup.of(study, dtype, with_metrics=False)
    _, blocks, pad = choose_sizes(setup, describe_backend(), None if chunk is None else whole_number("chunk", chunk))
    chunks = -(-replications // blocks[min(_RUNG, len(blocks) - 1)])
    leaves, structure = jax.tree.flatten(setup)
    plan = _Plan(structure, replications, -(-replications // chunks), pad)
    with precision(dtype):
        averages, failed, truths = _averages(plan, leaves, as_key(key))

    table: dict[str, Any] = {}
    metrics = ["bias", "mse", *study.losses]
    for e, (label, estimator) in enumerate(study.estimators.items()):
        table[label] = {}
        for t, target in enumerate(study.targets):
            if setup.applies(setup.quantities[t], estimator):
                values = {name: averages[t * len(metrics) + i][e] for i, name in enumerate(metrics)}
                table[label][target] = {"mean": truths[t] + values["bias"], **values, "failed": failed[t][e]}
    return table


@functools.partial(jax.jit, static_argnums=0)
def _averages(plan: _Plan, leaves: list[Array], key: Array) -> Any:
    setup = jax.tree.unflatten(plan.structure, leaves)
    weighted, weights, frozen = _total(plan, leaves, key)
    count, mean = lax.stop_gradient((weights, weighted / weights))
    # Dividing by the total weight subtracts the mean from the score-function term, which lowers its variance and
    # shrinks it by (n - 1) / n. This term is zero, and restores the share.
    drift = frozen - mean * weights
    restored = jnp.where(jnp.isfinite(mean), drift - lax.stop_gradient(drift), 0) / jnp.maximum(count * (count - 1), 1)
    exists = count > 0  # an average of nothing is NaN, and must not spread to the derivatives of the others
    averages = jnp.where(exists, weighted / jnp.where(exists, weights, 1) + jnp.where(exists, restored, 0), np.nan)
    failed = plan.replications - count[:: 2 + len(setup.losses)]
    return [list(row) for row in averages], [list(row) for row in failed], setup.true_values()


def _scores(plan: _Plan, leaves: list[Array], key: Array, by_likelihood: Real) -> tuple[Array, tuple[Array, Array]]:
    """One replication: its terms (3, series, estimators), which of them exist, and whether an estimator broke down."""
    setup = jax.tree.unflatten(plan.structure, leaves)
    truth, free = setup.truth, _moving_parameters(plan, setup)
    drawn = truth._replace(
        **{name: jnp.where(by_likelihood, lax.stop_gradient(truth.params[name]), truth.params[name]) for name in free}
    )
    sample, log_weight = draw(setup, key, drawn)
    if log_weight is None:
        _refuse_unknown_scheme(plan, setup)
        log_weight = 0.0
    if plan.orders:
        _refuse_jumps(setup, sample)
    if free:
        log_likelihood = likelihood(drawn, sample._groups(), free)
        log_weight += jnp.where(by_likelihood, log_likelihood(truth) - log_likelihood(drawn), 0)
    values, codes = map(jnp.stack, judge(setup, sample, MAX_STEPS, _RUNG, plan.pad)[:2])
    scores, exists = score(setup, values, codes)
    weight = jnp.exp(jnp.asarray(log_weight, scores.dtype))
    terms = weight * jnp.stack([scores, jnp.ones_like(scores), lax.stop_gradient(scores)])
    applies = np.array([setup.applies(q, e) for q in setup.quantities for e in setup.estimators])
    return terms, (exists, jnp.any(applies & (codes != 0) & (codes != Status.NO_FAILURES.value)))


def _moving_parameters(plan: _Plan, setup: Setup) -> tuple[str, ...]:
    """The free parameters of the truth that are being differentiated, and that leave the support where it is."""
    moving = {index for order in plan.orders for index in order}
    names = (name for index, name in enumerate(setup.truth.params) if index in moving)  # the truth's leaves come first
    return tuple(name for name in names if name not in setup.fixed and name != "threshold")


def _refuse_unknown_scheme(plan: _Plan, setup: Setup) -> None:
    shaping = len(jax.tree.leaves((setup.truth, setup.scheme)))
    if any(index < shaping for order in plan.orders for index in order):
        raise ValueError(
            f"the risk cannot be differentiated in the truth or the scheme, because the samples of "
            f"{type(setup.scheme).__name__} may change in jumps, which the derivative would miss. If for a fixed key "
            "they change continuously, say so with `smooth = True` in the class."
        )


def _refuse_jumps(setup: Setup, sample: Sample) -> None:
    family, number = type(setup.truth), setup.true_values()[0]
    fixed = {name: setup.truth.params[name] for name in setup.fixed}
    times = {name: getattr(sample, name) for name in ("times", "upper", "entry")}

    def fit(estimator: Any, times: dict[str, Real], fixed: dict[str, Real]) -> Any:
        return estimator.fit(family, sample._replace(**times), fixed)  # jumps in the counts are in the weight

    uses: list[tuple[Any, str, Any, tuple[Any, ...]]] = [
        *((estimator, "fit", fit, (times, fixed)) for estimator in setup.estimators),
        *((loss, "__call__", operator.call, (number, number)) for loss in setup.losses),
        *((target, "__call__", operator.call, (setup.truth,)) for target in setup.targets),
    ]
    for part, method, use, arguments in uses:
        is_users = isinstance(part, Function) or not getattr(type(part), method).__module__.startswith("jaxlife.")
        if is_users and not part.smooth and may_jump(use, part, *arguments):
            raise ValueError(
                f"the risk cannot be differentiated, because {part!r} compares or rounds numbers, and a jump there "
                "would be missed. Replace the step by a smooth function, such as a sigmoid. If it is continuous, say "
                "so with `smooth = True` in its class (for a function, in a subclass of jl.targets.Target)."
            )


def _with_derivatives(function: Callable[[list[Array]], Any], moving: tuple[int, ...]) -> Callable[[list[Array]], Any]:
    """Give the terms a last axis that holds their value, and then their derivative in each moving number."""

    def extended(leaves: list[Array]) -> Any:
        def of_moving(values: list[Array]) -> Any:
            chosen = dict(zip(moving, values, strict=True))
            terms, rest = function([chosen.get(index, leaf) for index, leaf in enumerate(leaves)])
            return terms, (terms, rest)

        slopes, (terms, rest) = jax.jacfwd(of_moving, has_aux=True)([leaves[index] for index in moving])
        return jnp.concatenate([part.reshape(*terms.shape, -1) for part in (terms, *slopes)], axis=-1), rest

    return extended


def _sum_chunks(plan: _Plan, leaves: list[Array], key: Array, by_likelihood: Real) -> tuple[Array, Real]:
    def replicate(index: Array) -> tuple[Array, Array]:
        own_key = replication_key(key_words(key), np.uint32(0), index.astype(np.uint32))
        function: Any = functools.partial(_scores, plan, key=own_key, by_likelihood=by_likelihood)
        for moving in plan.orders:
            function = _with_derivatives(function, moving)
        terms, (exists, broke) = function(leaves)
        live = index < plan.replications
        return jnp.where((exists & live).reshape(1, *exists.shape, *(1,) * len(plan.orders)), terms, 0), broke & live

    @jax.jit
    def chunk_sum(start: Real) -> tuple[Array, Array]:
        terms, broke = jax.vmap(replicate)(start + lax.iota(np.int32, plan.chunk))
        return jnp.sum(terms, axis=0), jnp.any(broke)

    def step(carry: Any) -> Any:
        start, total, lost, broke = carry
        part, broke_here = chunk_sum(start)
        part -= lost  # Kahan's summation, for float32
        lost = jnp.where(jnp.isfinite(part + total), ((total + part) - total) - part, 0)
        return start + plan.chunk, total + part, lost, broke | broke_here

    start = np.int32(0)
    zero = jnp.zeros_like(jax.eval_shape(chunk_sum, start)[0])
    _, total, _, broke = lax.while_loop(lambda carry: carry[0] < plan.replications, step, (start, zero, zero, False))
    return total, broke


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(plan: _Plan, leaves: list[Array], key: Array) -> Array:
    with precision(leaves[0].dtype):
        # If estimators break down on some samples, moving a sample along its path can carry it into or out of that
        # set, which the path's derivative does not see. Holding the sample still and reweighting it does.
        by_likelihood: Real = False
        if _moving_parameters(plan, jax.tree.unflatten(plan.structure, leaves)):
            by_likelihood = _sum_chunks(plan._replace(orders=()), leaves, key, False)[1]
        return _sum_chunks(plan, leaves, key, by_likelihood)[0]


@functools.partial(_total.defjvp, symbolic_zeros=True)
def _total_jvp(plan: _Plan, primals: Any, tangents: Any) -> tuple[Array, Array]:
    moving = tuple(index for index, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero))
    extended = _total(plan._replace(orders=(*plan.orders, moving)), *primals)
    direction = jnp.concatenate([tangents[0][index].ravel() for index in moving])
    # An infinite risk has no derivative. It gets none, so that it cannot spoil those of the finite ones.
    value, slopes = extended[..., 0], extended[..., 1:]
    slopes = jnp.where(jnp.isfinite(value)[..., None], slopes, jnp.zeros_like(slopes))
    return value, jnp.sum(slopes * direction[(None,) * value.ndim], axis=-1)
