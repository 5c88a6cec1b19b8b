"""smgrid's numba kernels. Internal: call them through ``smgrid``.

Kernels are serial and release the GIL, because Dask runs them in parallel. They never use full
``fastmath``, which breaks ``isnan``.
"""

from pathlib import Path


def source_stamps() -> dict[Path, tuple[int, int, int]]:
    """For each file of the package, marks that change whenever it is written."""
    stats = {path: path.stat() for path in sorted(Path(__file__).parent.glob("*.py"))}
    return {path: (stat.st_ino, stat.st_size, stat.st_mtime_ns) for path, stat in stats.items()}


# Taken before Python reads any kernel, so the files are the code in memory while they match.
IMPORTED_STAMPS = source_stamps()
