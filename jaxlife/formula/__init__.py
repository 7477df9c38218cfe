"""Re-evaluate a scalar formula in log space, without the differences that cancel in its tails.

A user writes `1 - exp(-(x / scale) ** shape)`. Taken literally, it has no digits left in either tail, and its second
derivatives need five calls of `pow`. Here it is traced once and read as an expression (`reading`, `expressions`).
Differences that cancel at an end of the range of x (`cancellation`, `taylor`) or beside a huge shape (`gamma_ratios`)
are rewritten, the derivative in x is taken symbolically (`differentiation`), and products and powers are evaluated as
sums of logarithms (`evaluation`).
"""
