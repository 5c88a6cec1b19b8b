"""Scores against hidden retrievals and against stations."""
