"""Statistics that know nothing of soil."""
