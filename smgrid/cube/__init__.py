"""The cube: its schema, opening, and safe, resumable writing."""
