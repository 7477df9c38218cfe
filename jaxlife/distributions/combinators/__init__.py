"""Families that hold others as their parts: powers, shifts, competing risks, mixtures and cure."""
