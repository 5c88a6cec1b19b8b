"""Grids, boxes, regridding and time slots."""
