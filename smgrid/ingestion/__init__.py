"""From the fields that the readers give to a cube."""
