"""The readers of formats that are not CF grids."""

from smgrid.readers._image import Reader

READERS: tuple[Reader, ...] = ()
