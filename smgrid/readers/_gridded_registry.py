"""The gridded formats."""

from smgrid.readers.formats import (
    _cf_grid,
    _geotiff,
    _imerg,
    _jaxa,
    _modis,
    _parflow,
    _smap_l2,
    _smap_l3,
    _smap_sentinel,
)

# In the order in which they are tried, except that all HDF5 formats come before the others.
_MODULES = (_imerg, _smap_l2, _smap_sentinel, _smap_l3, _jaxa, _modis, _geotiff, _parflow, _cf_grid)
READERS = {module.READER.name: module.READER for module in _MODULES}
