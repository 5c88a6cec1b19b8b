"""Finding and fetching granules at NASA Earthdata, for ``smgrid download``."""

__all__: list[str] = []
