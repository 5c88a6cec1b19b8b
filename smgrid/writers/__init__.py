"""Writing NetCDF, GeoTIFF and CSV."""
