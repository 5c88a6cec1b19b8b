"""Summaries and figures. Internal."""

__all__: list[str] = []
