"""Grids, boxes, regridding and time slots. Internal."""

__all__: list[str] = []
