"""Priors, losses and targets: what is believed, what an error costs, and what is estimated."""
