"""A simulated world, written in the native formats."""
