"""How kernels are compiled."""

import numba

# NumPy's error model keeps one pixel's zero divisor from failing its block.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

kernel = numba.njit(**_OPTIONS)
# Allows fused multiply-add and nothing else: NaN and the order of sums keep their meaning.
fused_kernel = numba.njit(fastmath={"contract"}, **_OPTIONS)
# Allows a sum to be reordered, and so vectorised. The order depends on the processor alone.
summing_kernel = numba.njit(fastmath={"reassoc"}, **_OPTIONS)
inlined = numba.njit(inline="always", **_OPTIONS)
