"""Cross-validation on a random sample of pixels: the draw, its fills, and its sampling errors."""

import warnings
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from smgrid.core.errors import SmgridError
from smgrid.cube.blocks import block_tasks, by_pixel, compute_maps, culled, map_kernel
from smgrid.cube.schema import source_of
from smgrid.methods.gapfill.baselines import interpolated
from smgrid.methods.gapfill.gapfill import fill
from smgrid.methods.gapfill.inputs import Options
from smgrid.parallel.tasks import run_tasks, task
from smgrid_kernels.multigrid import penalised_grid

# dct needs each pixel's neighbours, so its sample is of squares of cells, each with a margin.
_SIDE, _MARGIN = 4, 4
_RESAMPLES = 400
_INPUTS = ("soil_moisture", "precipitation", "air_temperature", "porosity")
_MEANINGS = {
    "median_rmse": ("median of rmse", "m3 m-3"),
    "median_pearson": ("median of pearson", "1"),
    "median_ratio": ("median of rmse over linear's", "1"),
    "pooled_coverage": ("share of all scored retrievals inside the 90% interval", "1"),
}


@dataclass(frozen=True)
class Sample:
    """``index`` is (dimension, pixel). The pixels of one ``group`` were drawn together."""

    dims: tuple[str, ...]
    index: np.ndarray
    group: np.ndarray
    population: int
    seed: int
    in_squares: bool

    @classmethod
    def of(cls, moisture: xr.DataArray, count: int, seed: int, in_squares: bool) -> "Sample":
        dims = tuple(str(dim) for dim in moisture.dims if dim != "time")
        highest = map_kernel(np.fmax.reduce, by_pixel(moisture), {"of": (float,)}, axis=-1)
        maps = xr.Dataset(highest)
        maps = compute_maps(maps, dims, "Finding retrievals") if maps.chunks else maps
        index = np.argwhere(maps["of"].notnull().values).T
        if not index.size:
            raise SmgridError(
                f"{source_of(moisture.to_dataset())} has no pixels with retrievals to sample."
            )
        group = np.unique(index // (_SIDE if in_squares else 1), axis=1, return_inverse=True)[1]
        rank = np.random.default_rng([seed, 1, 1]).permutation(group.max() + 1)[group.ravel()]
        chosen = np.sort(np.argsort(rank, kind="stable")[:count])
        return cls(dims, index[:, chosen], rank[chosen], index.shape[1], seed, in_squares)

    @property
    def size(self) -> int:
        return self.group.size

    def fills(
        self, rest: xr.Dataset, reference: xr.DataArray, methods: list[str], options: dict
    ) -> tuple[list[xr.Dataset], xr.DataArray]:
        """Each method's product for the sample, and its hidden retrievals."""
        arrays = {name: rest[name] for name in _INPUTS if name in rest} | {"reference": reference}
        # A grid's sample is a grid of one row, so that the methods treat its cells as before.
        place = ("y", "x") if len(self.dims) > 1 else ("x",)
        cube = xr.Dataset(coords={"time": rest["time"]}, attrs=rest.attrs)
        for (name, array), values in zip(arrays.items(), self._take(arrays), strict=True):
            dims = (*place, "time")[: len(place) + ("time" in array.dims)]
            cube[name] = dims, values[None] if len(place) > 1 else values, array.attrs
        cube.encoding = {"source": source_of(rest)}
        cube = cube.chunk(x=256)  # to keep all cores busy
        products = []
        for name in methods:
            if name == "dct" and self.in_squares:
                settings = Options.parse(options)
                solved = self._solve_squares(rest["soil_moisture"], settings)
                estimate = xr.DataArray(solved[None], dims=(*place, "time"))
                products.append(xr.Dataset(interpolated(cube, settings, estimate), cube.coords))
                products[-1]["status"].attrs = fill(cube, "linear")["status"].attrs
            else:
                products.append(fill(cube, name, **options))
        return products, cube["reference"]

    def _take(self, arrays: dict[str, xr.DataArray]) -> list[np.ndarray]:
        """The sample's rows of each array. A block is read once, and only if it has some."""
        first = arrays["soil_moisture"]
        sizes = {dim: first.sizes[dim] for dim in self.dims}
        spread = (each.variable.set_dims(sizes | dict(each.sizes)) for each in arrays.values())
        data = [each.data for each in by_pixel(*map(xr.DataArray, spread))]
        if not dask.is_dask_collection(data[0]):
            return list(_Rows(self.index)(*data))
        edges = [np.cumsum([0, *sides]) for sides in data[0].chunks[: len(self.dims)]]
        block = np.array(
            [np.searchsorted(*pair, "right") - 1 for pair in zip(edges, self.index, strict=True)]
        )
        within = self.index - [edge[own] for edge, own in zip(edges, block, strict=True)]
        members = {at: np.equal(block.T, at).all(1) for at in set(map(tuple, block.T.tolist()))}
        takers = {at: _Rows(within[:, own]) for at, own in members.items()}
        taken = [np.empty((self.size, *each.shape[len(self.dims) :]), each.dtype) for each in data]
        parts = run_tasks("Reading the sample", block_tasks(data, takers))
        for own, rows in zip(members.values(), parts, strict=True):
            for whole, part in zip(taken, rows, strict=True):
                whole[own] = part
        return taken

    def _solve_squares(self, moisture: xr.DataArray, settings: Options) -> np.ndarray:
        data, tasks = xr.Dataset({"values": moisture.variable.transpose(*self.dims, "time")}), []
        members = [self.group == group for group in np.unique(self.group)]
        for own in members:
            index = self.index[:, own]
            start, stop = (index.min(axis=1) - _MARGIN).clip(0), index.max(axis=1) + _MARGIN + 1
            window = culled(data.isel(dict(zip(self.dims, map(slice, start, stop), strict=True))))
            tasks.append(task(_solve_square, window, index - start[:, None], settings))
        solved = np.empty((self.size, data.sizes["time"]), np.float32)
        for own, rows in zip(members, run_tasks("Solving dct", tasks), strict=True):
            solved[own] = rows
        return solved

    def labelled(self, scores: xr.Dataset, cube: xr.Dataset) -> xr.Dataset:
        """On ``location``, with the cube's coordinates, and with the medians and their errors."""
        scores = scores.isel(y=0, missing_dims="ignore").rename(x="location")
        where = {
            dim: xr.Variable("location", at) for dim, at in zip(self.dims, self.index, strict=True)
        }
        places = cube.drop_dims("time").coords.to_dataset().isel(where, missing_dims="ignore")
        scores = scores.assign_coords(
            {name: c.variable for name, c in places.coords.items() if c.ndim}
        )

        table, shared = shared_scores(scores)
        found = medians(table, scores)
        errors = self._errors(table, self.group[shared], scores)
        for name, (meaning, units) in _MEANINGS.items():
            scores[name] = "method", found[name], {"long_name": meaning, "units": units}
            about = {"long_name": f"standard error of {name} from sampling", "units": units}
            scores[f"{name}_error"] = "method", errors[name], about
        return scores

    def _errors(
        self, table: dict[str, np.ndarray], group: np.ndarray, scores: xr.Dataset
    ) -> dict[str, np.ndarray]:
        """By a bootstrap of the groups, and less as the sample nears the whole."""
        members = [np.flatnonzero(group == each) for each in np.unique(group)]
        if len(members) < 2:
            return dict.fromkeys(_MEANINGS, np.full(scores.sizes["method"], np.nan))
        random, resampled = np.random.default_rng(self.seed), []
        for draw in random.integers(len(members), size=(_RESAMPLES, len(members))):
            again = np.concatenate([members[each] for each in draw])
            resampled.append(medians({name: v[:, again] for name, v in table.items()}, scores))
        unseen = np.sqrt(1 - self.size / self.population)
        return {name: unseen * np.std([r[name] for r in resampled], axis=0) for name in _MEANINGS}


@dataclass(frozen=True)
class _Rows:
    index: np.ndarray

    def __call__(self, *blocks: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(block[tuple(self.index)] for block in blocks)


def _solve_square(window: xr.Dataset, index: np.ndarray, settings: Options) -> np.ndarray:
    values = window.compute(scheduler="sync")["values"].values
    rows, columns = (slice(own.min(), own.max() + 1) for own in index)
    solved = penalised_grid(values, settings.dct_smoothing, (rows, columns))
    return solved[index[0] - rows.start, index[1] - columns.start]


def shared_scores(scores: xr.Dataset) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The scores on (method, pixel) of the pixels that every method scored, and which those are.

    A method with no score at all is ignored.
    """
    table = {
        name: scores[name].values.reshape(scores.sizes["method"], -1)
        for name in ("n", "rmse", "pearson", "coverage")
    }
    scored = table["n"] > 0
    shared = np.asarray(scored[scored.any(axis=1)].all(axis=0) & scored.any())
    return {name: values[:, shared] for name, values in table.items()}, shared


def medians(table: dict[str, np.ndarray], scores: xr.Dataset) -> dict[str, np.ndarray]:
    """What sums up each method in ``shared_scores``."""
    n, rmse, pearson, coverage = table.values()
    line = rmse[scores["method"].values == "linear"]
    ratio = rmse / np.where(line > 0, line, np.nan) if len(line) else rmse * np.nan
    with warnings.catch_warnings(action="ignore"), np.errstate(invalid="ignore"):
        found = [np.nanmedian(each, axis=1) for each in (rmse, pearson, ratio)]
        covered = np.nansum(coverage * n, axis=1) / np.where(coverage >= 0, n, 0).sum(axis=1)
    return dict(zip(_MEANINGS, [*found, covered], strict=True))
