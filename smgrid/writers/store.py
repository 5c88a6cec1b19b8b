"""``write``: a cube or product to a Zarr store."""

from smgrid.core.paths import Location, check_store_name
from smgrid.cube.normalise import storable
from smgrid.cube.write import write_store
from smgrid.ingestion.inputs import CubeLike, as_dataset


def write(dataset: CubeLike, store: Location, *, overwrite: bool = False) -> None:
    """Compute a cube or product and write it as Zarr, chunked by pixel.

    The store appears only when it is whole. After an interruption, the same call goes on from
    the blocks that were finished. It runs on the current Dask client, if there is one.

    Parameters
    ----------
    dataset
        Lazy or in memory, or a path or a table. Its times may be uneven, as for monthly means,
        and a map needs no time.
    store
        A path or an fsspec URL. For NetCDF, GeoTIFF or CSV, use ``export``.
    overwrite
        Replace an existing cube, once the new one is whole.

    Examples
    --------
    >>> smgrid.write(smgrid.gapfill(smgrid.sample(), "linear"), "product.zarr")
    >>> "flag" in smgrid.open_cube("product.zarr")
    True
    """
    check_store_name(store)
    write_store(storable(as_dataset(dataset)), store, overwrite=overwrite)
