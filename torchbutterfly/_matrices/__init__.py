"""Butterfly matrices, the compiled operators under them, and helpers for every package."""
