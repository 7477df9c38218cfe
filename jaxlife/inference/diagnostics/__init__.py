"""Checks of a fit: tests, rankings of families, and estimates that assume no family."""
