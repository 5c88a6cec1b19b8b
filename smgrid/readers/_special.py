"""The readers of formats that are not CF grids."""

from smgrid.readers import _geotiff, _jaxa, _modis, _parflow, _smap_l2, _smap_sentinel

READERS = tuple(
    module.READER for module in (_smap_l2, _smap_sentinel, _jaxa, _modis, _geotiff, _parflow)
)
