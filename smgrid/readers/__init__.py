"""One file for each input format, and the registry that detects them. Internal."""

__all__: list[str] = []
