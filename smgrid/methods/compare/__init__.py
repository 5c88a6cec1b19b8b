"""Comparing products, after Lu et al. (2023). Internal."""

__all__: list[str] = []
