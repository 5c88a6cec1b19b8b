"""Soil moisture to 5, 30 and 100 cm."""
