"""One section of the page a file. Internal."""

__all__: list[str] = []
