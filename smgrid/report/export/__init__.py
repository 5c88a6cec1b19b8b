"""Cubes and products as NetCDF, GeoTIFF and CSV. Internal."""

__all__: list[str] = []
