"""Figures on matplotlib axes."""
