"""Summaries of a product: against its own climatology, and over regions and periods."""
