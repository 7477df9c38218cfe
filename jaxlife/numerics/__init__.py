"""Log-space arithmetic, special functions, solvers and quadrature. Nothing here knows statistics."""
