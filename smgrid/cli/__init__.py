"""The command line: one thin file for each command. Internal."""

__all__: list[str] = []
