"""Five published studies, recomputed with jaxlife's public API. Run them with `python -m experiments`."""
