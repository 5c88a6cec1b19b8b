"""Gap filling. Internal."""

__all__: list[str] = []
