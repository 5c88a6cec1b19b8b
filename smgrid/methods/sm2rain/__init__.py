"""SM2RAIN. Internal: ``smgrid.sm2rain`` has the public names."""

__all__: list[str] = []
