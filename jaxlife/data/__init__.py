"""Samples, their rows by kind, and reading them from files."""
