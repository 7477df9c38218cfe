"""Lifetime distributions: the base class, a file for each family, and two constructions on families."""
