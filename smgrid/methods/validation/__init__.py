"""Scores against hidden retrievals and against stations. Internal."""

__all__: list[str] = []
