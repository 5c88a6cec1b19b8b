"""Downscaling, after Mao et al. (2019)."""
