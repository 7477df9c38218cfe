"""The former place of `bounded_jit`."""

from jaxlife.backend.jit import bounded_jit  # noqa: F401
