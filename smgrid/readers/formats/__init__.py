"""One file for each format that smgrid reads."""
