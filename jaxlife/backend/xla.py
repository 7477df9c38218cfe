"""Workarounds for XLA, each with what it gains. None changes a result by more than rounding."""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlife.backend.accuracy import accurately
from jaxlife.backend.bounded_jit import bounded_jit
from jaxlife.backend.quotas import usable_cores
from jaxlife.backend.tracing import continuous
from jaxlife.core.arrays import Column, Values, ValuesLike, float_dtype, is_concrete

T = TypeVar("T")

OLD_XLA = jax.__version_info__ < (0, 11)
_LONGEST_SORT, _GROUP = 1 << 14, 32  # the first is a CPU's chunk


class Optimisation(enum.IntEnum):
    """How hard LLVM works on a program. Unrolling loops, which only FULL does, can take most of its time."""

    NONE = 0
    SOME = 2
    FULL = 3


def _quick_options(optimisation: Optimisation = Optimisation.SOME) -> dict[str, Any]:
    # JAX 0.10 still has its older CPU code generator, which takes half the time and gives somewhat slower code.
    older = {"xla_cpu_use_fusion_emitters": False} if OLD_XLA else {}
    return {"xla_backend_optimization_level": optimisation.value, **older}


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """A short function whose trace is copied into its callers, so that it is traced once for each shape."""
    return jax.jit(function, inline=True)


def quick_jit(function: Callable[..., T], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., T]:
    """`jax.jit`, for a continuous function that runs so briefly that its compilation is most of the wait."""
    return bounded_jit(function, static_argnums, _with_quick_options)


def _with_quick_options(function: Callable[..., T], static_argnums: tuple[int, ...]) -> Callable[..., T]:
    marked = continuous()(accurately(function, static_argnums))
    nested = jax.jit(marked, static_argnums=static_argnums)
    alone = jax.jit(marked, static_argnums=static_argnums, compiler_options=_quick_options())

    def call(*arguments: Any) -> T:
        if is_concrete(arguments):
            try:
                return alone(*arguments)
            except ValueError as error:  # concrete arguments inside someone's `jit`, whose options then hold
                if "compiler_options" not in str(error):
                    raise
        return nested(*arguments)

    return call


def compile_for_cpu(lowered: Any, dtype: np.dtype, optimisation: Optimisation) -> Any:
    """Compile a program of a study."""
    # Every core has its own chunk already. JAX 0.10 would drop the barriers of `stored` before it fuses.
    skipped = ["cpu-parallel-task-assigner", "cse_barrier_expander"]
    skipped.append("reshape-mover")  # it and the simplifier undo each other's work, for all 25 rounds that they get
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
    if jax.__version_info__ < (0, 12) and "atan" in lowered.as_text():  # on such vectors it gives wrong values
        del options["xla_cpu_prefer_vector_width"]
    if optimisation < Optimisation.FULL:
        options |= _quick_options(optimisation)
    if optimisation == Optimisation.NONE and usable_cores() <= 2:  # cutting it up takes half as long as compiling it
        options["xla_cpu_parallel_codegen_split_count"] = 1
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
    if size <= 64 and is_on_vectors(x):  # Hillis and Steele's scan takes a half to a fifth of the product's time
        for shift in (1 << step for step in range((size - 1).bit_length())):
            x = stored(x)
            x += jnp.pad(x[:-shift], (shift, 0))
        return stored(jnp.asarray(x))
    if size <= 64 and jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.matmul(x, np.triu(np.ones((size, size), x.dtype)), precision=lax.Precision.HIGHEST)
    return lax.platform_dependent(x, cpu=jnp.cumsum, default=lambda x: lax.associative_scan(jnp.add, x))


def places_among(ordered: Column, values: Column, side: str = "left") -> Array:
    """`jnp.searchsorted`. Among few numbers, comparing with all of them is faster than its loop."""
    return jnp.searchsorted(ordered, values, side, method="compare_all" if ordered.size <= 256 else "scan")


def vector_padding(size: int) -> int:
    """How many rows fill up a whole number of CPU vectors. LLVM leaves a short loop of any other length as scalars."""
    return -size % (_vector_length() if size > 4 else 4) if 1 < size < 256 else 0


@functools.cache
def _vector_length() -> int:
    """In float64: eight with AVX-512, and otherwise at most four."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return 8 if {"AVX512F", "X86_V4"} & {*extensions.get("baseline", ()), *extensions.get("found", ())} else 4


whole_vectors = jax.make_user_context(False)  # under `with whole_vectors(True)`, code is traced for a CPU's vectors


def on_whole_vectors(function: Callable[[Array], Array], x: Array) -> Array:
    """A long elementwise function of a short vector. With `vector_padding` it takes a fifth of the time."""
    if not (extra := whole_vectors.value and vector_padding(x.size)):
        return function(x)
    return stored(function(stored(jnp.concatenate([x, jnp.broadcast_to(x[-1], extra)]))))[: x.size]


def is_on_vectors(x: ValuesLike) -> bool:
    """Whether `x` is a float64 array in a program for a CPU's vectors, where running counts for more than compiling."""
    return whole_vectors.value and jnp.ndim(x) > 0 and jnp.result_type(x) == np.float64


def stored_vector(x: Values) -> Values:
    """`stored`, in such a program. XLA would copy the polynomial behind `x` into each of its consumers."""
    return stored(x) if is_on_vectors(x) else x


def largest(values: Values, rows: np.ndarray, count: int) -> Values:
    """In some rows of values that are not negative, the `count` largest finite ones along the last axis, or -inf.

    XLA has a fast partial sort for float32 only. The leading bits of a float64, read as one, keep its order.
    """
    keys = jnp.maximum(values, 0)
    if values.dtype == np.float64:
        leading = jnp.clip(lax.bitcast_convert_type(values, np.int64) >> 32, 0, 0x7F7FFFFF)
        keys = lax.bitcast_convert_type(leading.astype(np.int32), np.float32)
    keys = stored(jnp.where(jnp.abs(values) < np.inf, keys, -1))[rows]
    order = _top_indices(keys.reshape(-1, keys.shape[-1]), min(count, keys.shape[-1])).reshape(*keys.shape[:-1], -1)
    found = values[rows[:, None, None], np.arange(values.shape[1], dtype=np.int32)[None, :, None], order]
    return jnp.where(jnp.isfinite(found), found, -np.inf)


def _top_indices(keys: Array, count: int) -> Array:
    """Those of `lax.top_k` for each row, which on a GPU sorts the whole row.

    A long row is dealt into groups. Its largest keys lie in the groups that have the largest maxima.
    """
    rows, size = keys.shape
    if size <= _LONGEST_SORT or size % _GROUP or size < _GROUP * count:
        return lax.top_k(keys, count)[1]
    groups = keys.reshape(rows, _GROUP, -1)
    chosen = _top_indices(jnp.max(groups, axis=1), count)
    members = (chosen[:, None, :] + np.arange(0, size, size // _GROUP, dtype=np.int32)[None, :, None]).reshape(rows, -1)
    row = np.arange(rows, dtype=np.int32)[:, None]
    return members[row, lax.top_k(keys[row, members], count)[1]]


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
