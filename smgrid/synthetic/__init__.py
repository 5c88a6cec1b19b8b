"""A simulated world, as cubes in memory or as files in NASA's and ISMN's formats."""
