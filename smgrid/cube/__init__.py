"""The cube: its schema, ingest, and safe, resumable writing. Internal."""

__all__: list[str] = []
