"""The names that `jaxlife` gives on first use, in two parts, so that a fit does not wait for the second."""
