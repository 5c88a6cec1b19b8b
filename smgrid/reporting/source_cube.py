from smgrid.ingestion.source_cube import recorded_cubes  # noqa: F401
