"""smgrid's numba kernels. Internal: call them through ``smgrid``.

Kernels are serial and release the GIL, because Dask owns the cores. They never use full
``fastmath``, which breaks ``isnan``.
"""
