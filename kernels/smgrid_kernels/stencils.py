"""Passes over (time, y, x) arrays for the operator A = L² + weight, and between its grids.

L is the seven-point Laplacian with reflecting edges. Each map has a border of one cell, which
mirrors its edge, so that one flat loop covers the map. A pass does all its stages on a few maps
that are in the cache, each stage two maps behind the last, and so reads memory only once. A
coarse grid has half as many cells along each axis, rounded up.
"""

import numpy as np

from smgrid_kernels.jit import inner, kernel, summing_inner

_BOUND = np.float32(144)  # the largest eigenvalue of L²
# About what it costs in L² to hold one cell still while its neighbours move.
_STIFFNESS = np.float32(6)
_NEAR, _FAR = np.float32(0.75), np.float32(0.25)  # the weights of a fine cell's two parents


# Loops over one map are functions, as LLVM may not vectorise them inside a loop over maps.
@inner
def _add(share: np.float32, values: np.ndarray, total: np.ndarray) -> None:
    for k in range(total.size):
        total[k] += share * values[k]


@inner
def _jacobi(
    side: np.ndarray, weight: np.ndarray, bent: np.ndarray, length: np.float32, z: np.ndarray
) -> None:
    for k in range(z.size):
        z[k] += length * (side[k] - bent[k] - weight[k] * z[k]) / (_BOUND + weight[k])


@inner
def _turn(error: np.ndarray, kept: np.float32, direction: np.ndarray) -> None:
    for k in range(direction.size):
        direction[k] = error[k] + kept * direction[k]


@inner
def _add_weighted(
    bent: np.ndarray, share: np.float32, weight: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for k in range(out.size):
        out[k] = bent[k] + share * weight[k] * values[k]


@inner
def _mirror(values: np.ndarray, width: int) -> None:
    """Set the border of a flat map."""
    for start in range(width, values.size - width, width):
        values[start], values[start + width - 1] = values[start + 1], values[start + width - 2]
    top, second = values[:width], values[width : 2 * width]
    bottom, before = values[values.size - width :], values[values.size - 2 * width :]
    for k in range(width):
        top[k], bottom[k] = second[k], before[k]


@inner
def _laplacian(maps: np.ndarray, t: int, last: int, width: int, out: np.ndarray) -> None:
    """L at time ``t``, inside the border. Summed as differences, which are nearly exact."""
    count = len(maps)
    now, row = maps[t % count], out[width + 1 : out.size - width - 1]
    earlier = maps[max(t - 1, 0) % count][width + 1 :]
    later = maps[min(t + 1, last) % count][width + 1 :]
    north, south = now[1:], now[2 * width + 1 :]
    west, centre, east = now[width:], now[width + 1 :], now[width + 2 :]
    for k in range(row.size):
        here = centre[k]
        across = ((north[k] - here) + (south[k] - here)) + ((west[k] - here) + (east[k] - here))
        row[k] = across + ((earlier[k] - here) + (later[k] - here))


@inner
def _bend(values: np.ndarray, t: int, width: int, ring: np.ndarray, bent: np.ndarray) -> None:
    """L² at time ``t``, called for each time in turn. ``ring`` keeps L at three times."""
    last = len(values) - 1
    for ahead in range(t + 1 if t else 0, min(t + 1, last) + 1):
        _laplacian(values, ahead, last, width, ring[ahead % 3])
        _mirror(ring[ahead % 3], width)
    _laplacian(ring, t, last, width, bent)


@inner
def _relax(
    side: np.ndarray,
    weight: np.ndarray,
    steps: np.ndarray,
    front: int,
    width: int,
    rings: np.ndarray,
    bent: np.ndarray,
    values: np.ndarray,
) -> None:
    """A Jacobi step of each length in ``steps``, the first of them two maps behind ``front``."""
    for stage in range(steps.size):
        t, length = front - 2 * (stage + 1), steps[stage]
        if 0 <= t < len(values):
            _bend(values, t, width, rings[stage], bent)
            _jacobi(side[t], weight[t], bent, length, values[t])
            _mirror(values[t], width)


@inner
def _parents(index: int, size: int) -> tuple[int, int]:
    """The near and the far one of the two coarse cells that a fine cell lies between."""
    return index // 2, min(max(index // 2 + 2 * (index % 2) - 1, 0), size - 1)


@inner
def _shrink(fine: np.ndarray, width: int, spare: np.ndarray, coarse: np.ndarray) -> None:
    """The transpose of ``_stretch``."""
    columns, narrow = width - 2, (width - 1) // 2 + 2
    rows = coarse.size // narrow - 2
    for k in range(rows * width):
        spare[k] = 0
    for k in range(coarse.size):
        coarse[k] = 0
    for i in range(fine.size // width - 2):
        near, far = _parents(i, rows)
        row = fine[(i + 1) * width + 1 :]
        _add(_NEAR, row, spare[near * width + 1 : (near + 1) * width - 1])
        _add(_FAR, row, spare[far * width + 1 : (far + 1) * width - 1])
    for i in range(rows):
        row, target = spare[i * width :], coarse[(i + 1) * narrow + 1 :]
        row[0], row[columns + 1] = row[1], 0 if columns % 2 else row[columns]
        for j in range(narrow - 2):
            outer = row[2 * j] + (row[2 * j + 3] if 2 * j + 3 < width else np.float32(0))
            target[j] = _NEAR * (row[2 * j + 1] + row[2 * j + 2]) + _FAR * outer


@inner
def _stretch(coarse: np.ndarray, width: int, spare: np.ndarray, fine: np.ndarray) -> None:
    """Interpolate a map, whose border is set, to the inside of a finer one."""
    narrow = (width - 1) // 2 + 2
    rows = coarse.size // narrow - 2
    for i in range(rows):
        row, target = coarse[(i + 1) * narrow :], spare[i * width + 1 :]
        for j in range(narrow - 2):
            target[2 * j] = _NEAR * row[j + 1] + _FAR * row[j]
            target[2 * j + 1] = _NEAR * row[j + 1] + _FAR * row[j + 2]
    for i in range(fine.size // width - 2):
        near, far = _parents(i, rows)
        first, second = spare[near * width + 1 :], spare[far * width + 1 :]
        target = fine[(i + 1) * width + 1 :]
        for j in range(width - 2):
            target[j] = _NEAR * first[j] + _FAR * second[j]


@kernel
def descend(
    side: np.ndarray,
    weight: np.ndarray,
    steps: np.ndarray,
    width: int,
    values: np.ndarray,
    coarse: np.ndarray,
) -> None:
    """Smooth ``values`` from zero, and restrict what is left of ``side`` to ``coarse``.

    Arrays are (time, flat map). With no ``steps``, ``side`` itself is restricted. A cell passes
    on less where the weight holds it.
    """
    times, size = values.shape
    rings, sums = np.zeros((steps.size + 1, 3, size), np.float32), np.zeros((3, size), np.float32)
    bent, spare, done = np.zeros(size, np.float32), np.zeros(size, np.float32), 0
    for front in range(times + 2 * steps.size):
        if front < times:
            b, w, z = side[front], weight[front], values[front]
            length = steps[0] if steps.size else np.float32(0)
            for k in range(size):
                z[k] = length * b[k] / (_BOUND + w[k])
            _mirror(z, width)
        _relax(side, weight, steps[1:], front, width, rings, bent, values)
        t = front - 2 * steps.size
        if t < 0:
            continue
        if steps.size:
            _bend(values, t, width, rings[steps.size], bent)
        b, w, z = side[t], weight[t], values[t]
        for k in range(size):
            spare[k] = (b[k] - bent[k] - w[k] * z[k]) * _STIFFNESS / (_STIFFNESS + w[k])
        near, far = _parents(t, len(coarse))
        _add(_NEAR, spare, sums[near % 3])
        _add(_FAR, spare, sums[far % 3])
        while done < (len(coarse) if t == times - 1 else t // 2):
            total = sums[done % 3]
            _shrink(total, width, spare, coarse[done])
            for k in range(size):
                total[k] = 0
            done += 1


@summing_inner
def _dot(first: np.ndarray, second: np.ndarray, inside: np.ndarray) -> float:
    """In an order that, unlike BLAS's, does not depend on the number of threads."""
    total = np.float32(0)
    for k in range(inside.size):
        total += first[k] * second[k] * inside[k]
    return float(total)


@kernel
def ascend(
    side: np.ndarray,
    weight: np.ndarray,
    steps: np.ndarray,
    width: int,
    coarse: np.ndarray,
    scale: np.float32,
    inside: np.ndarray,
    values: np.ndarray,
    largest: np.ndarray,
) -> float:
    """Add ``coarse`` to ``values`` by the transpose of the restriction, and smooth them.

    Returns the dot product of ``values`` and ``side`` over the cells that are 1 in ``inside``,
    and puts each cell's largest size in ``largest``. Both are empty on a coarse grid.
    """
    times, size = values.shape
    rings, maps = np.zeros((steps.size, 3, size), np.float32), np.zeros((3, size), np.float32)
    bent, spare, done, energy = np.zeros(size, np.float32), np.zeros(size, np.float32), 0, 0.0
    for front in range(times + 2 * steps.size):
        if front < times:
            near, far = _parents(front, len(coarse))
            while done <= max(near, far):
                _stretch(coarse[done], width, spare, maps[done % 3])
                done += 1
            first, second, w, z = maps[near % 3], maps[far % 3], weight[front], values[front]
            for k in range(size):
                held = scale * _STIFFNESS / (_STIFFNESS + w[k])
                z[k] += (_NEAR * first[k] + _FAR * second[k]) * held
            _mirror(z, width)
        _relax(side, weight, steps, front, width, rings, bent, values)
        t = front - 2 * steps.size
        if t >= 0:
            z = values[t]
            energy += _dot(z, side[t], inside)
            for k in range(largest.size):
                largest[k] = abs(z[k]) if abs(z[k]) > largest[k] else largest[k]
    return energy


@kernel
def turn(
    error: np.ndarray,
    kept: np.float32,
    weight: np.ndarray,
    share: np.float32,
    width: int,
    inside: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
) -> float:
    """Make ``direction`` the ``error`` plus ``kept`` of itself, and ``image`` A times it.

    A has that ``share`` of its weight. Returns their dot product. ``error`` and ``image`` may be
    one array.
    """
    times, size = error.shape
    ring, bent, total = np.zeros((3, size), np.float32), np.zeros(size, np.float32), 0.0
    for front in range(times + 2):
        if front < times:
            _turn(error[front], kept, direction[front])
        t = front - 2
        if t >= 0:
            _bend(direction, t, width, ring, bent)
            _add_weighted(bent, share, weight[t], direction[t], image[t])
            total += _dot(direction[t], image[t], inside)
    return total


@kernel
def move(
    length: np.float32,
    direction: np.ndarray,
    image: np.ndarray,
    solution: np.ndarray,
    rest: np.ndarray,
) -> None:
    for t in range(len(direction)):
        _add(length, direction[t], solution[t])
        _add(-length, image[t], rest[t])
