"""What is fitted: a model with its data, and the space of its free parameters."""
