"""One kind of figure a file. Each draws on axes that it is given. Internal."""

__all__: list[str] = []
