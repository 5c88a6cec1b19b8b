"""The cube: its schema, ingest, and safe, resumable writing."""
