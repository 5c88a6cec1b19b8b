"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

from smgrid_kernels.cache import KernelCache


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        # NumPy's error model keeps one pixel's zero divisor from failing its block.
        jit = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
        compiled = jit(function)
        if hasattr(compiled, "_cache"):  # not so with NUMBA_DISABLE_JIT
            compiled._cache = KernelCache(function)
        return compiled

    return decorate


kernel = _compiler()
# Allows fused multiply-add and nothing else: NaN and the order of sums keep their meaning.
fused_kernel = _compiler(fastmath={"contract"})
# Allows a sum to be reordered, and so vectorised. The order depends on the processor alone.
summing_kernel = _compiler(fastmath={"reassoc"})
inlined = _compiler(inline="always")
# For functions that only kernels call, and that make no array. With no way in from Python and no
# counting of references, they compile sooner and cost less to call.
inner = _compiler(no_cpython_wrapper=True, _nrt=False)
summing_inner = _compiler(no_cpython_wrapper=True, _nrt=False, fastmath={"reassoc"})
# The body of a hot loop: LLVM inlines it, which compiles sooner than numba's own inlining.
step = _compiler(no_cpython_wrapper=True, _nrt=False, forceinline=True, fastmath={"contract"})
