"""Workarounds for XLA, each with what it gains. None changes a result by more than rounding."""

import enum
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.numerics.accuracy import accurately
from jaxlife.numerics.arrays import Column, Values, ValuesLike, float_dtype, is_concrete, polynomial
from jaxlife.numerics.stored_traces import current_store
from jaxlife.numerics.tracing import continuous

T = TypeVar("T")

_OLD_XLA = jax.__version_info__ < (0, 11)


class Optimisation(enum.IntEnum):
    """How hard LLVM works on a program. Unrolling loops, which only FULL does, can take most of its time."""

    NONE = 0
    SOME = 2
    FULL = 3


def _quick_options(optimisation: Optimisation = Optimisation.SOME) -> dict[str, Any]:
    # JAX 0.10 still has its older CPU code generator, which takes half the time and gives somewhat slower code.
    older = {"xla_cpu_use_fusion_emitters": False} if _OLD_XLA else {}
    return {"xla_backend_optimization_level": optimisation.value, **older}


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """A short function whose trace is copied into its callers, so that it is traced once for each shape."""
    return jax.jit(function, inline=True)


def quick_jit(function: Callable[..., T], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., T]:
    """`jax.jit`, for a continuous function that runs so briefly that its compilation is most of the wait."""
    marked = continuous()(accurately(function, static_argnums))
    nested = jax.jit(marked, static_argnums=static_argnums)
    alone = jax.jit(marked, static_argnums=static_argnums, compiler_options=_quick_options())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_concrete(arguments):
            store = current_store() if static_argnums == () else None
            try:
                return ((store and store.find(marked, arguments, _quick_options())) or alone)(*arguments)
            except ValueError as error:  # concrete arguments inside someone's `jit`, whose options then hold
                if "compiler_options" not in str(error):
                    raise
        return nested(*arguments)

    return call


def compile_for_cpu(lowered: Any, dtype: np.dtype, optimisation: Optimisation) -> Any:
    """Compile a program of a study."""
    # Every core has its own chunk already. JAX 0.10 would drop the barriers of `stored` before it fuses.
    skipped = ["cpu-parallel-task-assigner", "cse_barrier_expander"]
    if dtype == np.float64:  # it needs no sums in stages, which cost more than a short sum does
        skipped.append("tree_reduction_rewriter")
    if optimisation < Optimisation.FULL:  # whatever it hoists out of the loop over blocks becomes one more kernel
        skipped.append("while-loop-invariant-code-motion")
    options = {
        "xla_cpu_prefer_vector_width": 512,  # wide vectors hide the latency of long polynomials
        "xla_cpu_experimental_ynn_fusion_type": "",  # a library call for each short sum costs more than the sum
        "xla_disable_hlo_passes": ",".join(skipped),
        "xla_cpu_multi_thread_eigen": False,  # handing a small product to other threads doubles its time
    }
    if optimisation < Optimisation.FULL:
        options |= _quick_options(optimisation)
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # this version of XLA lacks one of the options
        return lowered.compile()


def compute_once(x: Values, nonzero: Array) -> Values:
    """`x`. `nonzero` is any traced array of the same shape that holds no zero.

    XLA copies a chain of cheap operations into each of its consumers, at a price in both compilation and running,
    but it stores the result of a division. This divides by a 1 that it cannot see through.
    """
    return x / (nonzero != 0).astype(x.dtype)


def compute_flags_once(flags: T, nonzero: Array, dtype: np.dtype) -> T:
    """`compute_once`, for a pytree of booleans. Without it, XLA triples the work of a Newton step."""
    leaves, structure = jax.tree.flatten(flags)
    packed: Any = sum(flag.astype(dtype) * 2**bit for bit, flag in enumerate(leaves))
    bits = compute_once(packed, nonzero).astype(np.int32)
    return jax.tree.unflatten(structure, [bits & (1 << bit) != 0 for bit in range(len(leaves))])


def packed(tree: T) -> tuple[Array, Callable[[Array], T]]:
    """Floats and small integers as one vector, and the way back. Each array in a loop's state costs a kernel."""
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    dtype, ends = float_dtype(leaves), np.cumsum([leaf.size for leaf in leaves]).tolist()

    def unpack(vector: Array) -> T:
        parts = (lax.slice_in_dim(vector, end - leaf.size, end) for leaf, end in zip(leaves, ends, strict=True))
        return structure.unflatten(
            [part.reshape(a.shape).astype(a.dtype) for part, a in zip(parts, leaves, strict=True)]
        )

    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves]), unpack


on_accelerator = jax.make_user_context(False)  # under `with on_accelerator(True)`, code is traced for a GPU or a TPU


def stored(tree: T) -> T:
    """Keep XLA from moving the work behind some arrays.

    It would fuse that into a concatenation or a sum, where it is not vectorised, or hoist copies of it out of a loop.
    An accelerator's compiler weighs that itself, and each array that it is made to store is a trip through memory.
    """
    return tree if on_accelerator.value else lax.optimization_barrier(tree)


def row_sum(x: Column) -> Array:
    """`jnp.sum` of a vector. On a GPU a sum ends its kernel, and a few additions do not."""
    if on_accelerator.value and x.ndim == 1 and 1 < x.size <= 8:
        return functools.reduce(jnp.add, jnp.unstack(x))
    return jnp.sum(x)


def zero_like_batch(x: Array) -> Array:
    """Zeros that `vmap` batches if it batches `x`. A loop that starts on unbatched ones is batched twice over."""
    return jnp.where(x == x, np.zeros((), x.dtype), np.zeros((), x.dtype))


def running_total(x: Column) -> Array:
    """`jnp.cumsum` of a vector, which is five times slower on a CPU for a short one, and counts in 64 bits on a GPU."""
    size = x.shape[0]
    if size <= 64 and jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.matmul(x, np.triu(np.ones((size, size), x.dtype)), precision=lax.Precision.HIGHEST)
    return lax.platform_dependent(x, cpu=jnp.cumsum, default=lambda x: lax.associative_scan(jnp.add, x))


def places_among(ordered: Column, values: Column, side: str = "left") -> Array:
    """`jnp.searchsorted`. Among few numbers, comparing with all of them is faster than its loop."""
    return jnp.searchsorted(ordered, values, side, method="compare_all" if ordered.size <= 256 else "scan")


def vector_padding(size: int) -> int:
    """How many rows fill up a whole number of CPU vectors. LLVM leaves a short loop of any other length as scalars."""
    return -size % (8 if size > 4 else 4) if 1 < size < 256 else 0


whole_vectors = jax.make_user_context(False)  # under `with whole_vectors(True)`, code is traced for a CPU's vectors


def on_whole_vectors(function: Callable[[Array], Array], x: Array) -> Array:
    """A long elementwise function of a short vector. With `vector_padding` it takes a fifth of the time."""
    if not (extra := whole_vectors.value and vector_padding(x.size)):
        return function(x)
    return stored(function(stored(jnp.concatenate([x, jnp.broadcast_to(x[-1], extra)]))))[: x.size]


def largest(values: Values, count: int) -> Values:
    """The `count` largest along the last axis, of values that are -inf or not negative.

    XLA has a fast partial sort for float32 only. A fourth root fits every float64 that matters into it, in order.
    """
    keys = jnp.sqrt(jnp.sqrt(jnp.maximum(values, 0))).astype(np.float32) - (values == -np.inf).astype(np.float32)
    order = lax.top_k(keys.reshape(-1, keys.shape[-1]), min(count, keys.shape[-1]))[1]
    return jnp.take_along_axis(values, order.reshape(*keys.shape[:-1], -1), axis=-1)


def order_statistics(values: Column, ranks: Array) -> Array:
    """The values of these ranks, counted from 1, with NaN last. Bisecting their bits is faster than a sort."""
    width = 8 * values.dtype.itemsize
    integers = np.dtype(f"int{width}")
    bits, top = lax.bitcast_convert_type(lax.stop_gradient(values), integers), np.iinfo(integers).max
    keys = stored(jnp.where(jnp.isnan(values), top, bits ^ ((bits >> (width - 1)) & top)))

    def halve(found: Array, step: Array) -> tuple[Array, None]:
        below = jnp.sum(keys[None, :] < (found + step)[:, None], axis=1, dtype=np.int32)
        return jnp.where(below < ranks, found + step, found), None

    # The first step wraps round from the least integer to zero.
    steps = (np.uint64(1) << np.arange(width, dtype=np.uint64)[::-1]).astype(integers)
    found = lax.scan(halve, jnp.full(ranks.shape, -top - 1, integers), jnp.asarray(steps))[0]
    return values[lax.argmax(keys[None, :] == found[:, None], 1, np.int32)]


# Under `with short_code(True)`, `log` and `expm1` are XLA's own. It copies a polynomial into each consumer, which
# makes the program of a search up to twice as long.
short_code = jax.make_user_context(False)


def log(x: ValuesLike) -> Values:
    """The natural logarithm. On a CPU, JAX 0.10 takes that of a float64 array in scalar calls, four times slower."""
    return _vector_log(x) if _OLD_XLA and is_worth_a_polynomial(x) else jnp.log(x)


def is_worth_a_polynomial(x: ValuesLike) -> bool:
    """A scalar is a parameter. For it XLA's own log compiles faster, and cancels against the `exp` that made it."""
    return bool(jnp.ndim(x)) and jnp.result_type(x) == np.float64 and not short_code.value


def log1p_of_fraction(x: Values) -> Values:
    """log(1 + x) for x in [0, 1], as 2 atanh(s) with s = x / (2 + x). It takes a third of the operations of `log1p`."""
    s = x / (2 + x)
    return s * polynomial(_atanh_series(), s * s)


@functools.cache
def _atanh_series() -> list[float]:
    """Of 2 atanh(s) / s in s², economised to eleven terms on [0, 1/9] by subtracting Chebyshev polynomials."""
    terms = [Fraction(2, 2 * k + 1) for k in range(20)]
    for n in range(len(terms) - 1, 10, -1):
        chebyshev = [Fraction(n * math.comb(n + k, 2 * k) * (-36) ** k, n + k) for k in range(n + 1)]
        terms = [term - terms[n] * c / chebyshev[n] for term, c in zip(terms[:n], chebyshev, strict=False)]
    return [float(term) for term in terms]


def sin_pi(x: Values) -> Values:
    """sin(πx), in vector code. On a CPU, XLA takes sines in scalar calls, five times slower."""
    x -= 2 * jnp.floor(x / 2 + 0.5)
    series = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(14)]
    return x * polynomial(series, x * x)


@jax.custom_jvp
@jax.jit
def _vector_log(x: Values) -> Values:
    return lax.platform_dependent(x, cpu=_rational_log, default=jnp.log)


_vector_log.defjvp(lambda x, dx: (_vector_log(*x), dx[0] / x[0]))


def is_vector_log(program: Any) -> bool:
    """Whether a traced call is one of `log` on a vector. Under `vmap`, one on more axes may also move them."""
    info, ranks = program.jaxpr.debug_info, {value.ndim for value in (*program.in_avals, *program.out_avals)}
    return ranks == {1} and info.func_name == "_vector_log" and info.func_filename == __file__


@functools.cache
def _pade(n: int) -> tuple[list[float], list[float]]:
    """R and Q of the [n/n] Padé approximant log(1 + f) = f - f² R(f) / Q(f)."""
    q = [Fraction(math.comb(n, k) * math.comb(2 * n - k, n), math.comb(2 * n, n)) for k in range(n + 1)]
    r = [sum(q[k - j] * Fraction((-1) ** j, j + 2) for j in range(k + 1)) for k in range(n)]
    return [float(c) for c in r], [float(c) for c in q]


def _rational_log(x: Values) -> Values:
    """The log in float64, to two units in the last place."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    f = lax.bitcast_convert_type(bits - (exponent << 52), np.float64) - 1
    r, q = (polynomial(coefficients, f) for coefficients in _pade(8))
    numerator = (exponent.astype(np.int32).astype(np.float64) * math.log(2) + f) * q - f * f * r
    # Ending on a division makes XLA store the result, where it would redo the polynomials in each consumer.
    return jnp.where((x > 0) & (x < np.inf), numerator, jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))) / q
