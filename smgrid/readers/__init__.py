"""Reading input files: detection here, and one file for each format in ``formats``."""
