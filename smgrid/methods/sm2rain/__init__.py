"""SM2RAIN. Internal: ``smgrid.sm2rain`` has the public names."""
