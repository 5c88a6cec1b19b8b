"""Errors, paths, units and options, which every other folder uses."""
