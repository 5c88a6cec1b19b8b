"""Downscaling, after Mao et al. (2019). Internal."""

__all__: list[str] = []
