"""Objectives, and the estimates that maximise them."""
