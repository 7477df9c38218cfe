"""The default device against the CPU: its answers, its speed and its dearest kernels."""
