"""Samples, and the censoring schemes that draw them."""
