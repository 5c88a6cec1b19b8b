"""A simulated world, written in the native formats. Internal."""

__all__: list[str] = []
