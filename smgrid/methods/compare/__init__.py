"""Comparing products, after Lu et al. (2023)."""
