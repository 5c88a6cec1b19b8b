"""smgrid's numba kernels. Internal: call them through ``smgrid``.

Kernels are serial and release the GIL, because Dask runs them in parallel. They never use full
``fastmath``, which breaks ``isnan``.
"""
