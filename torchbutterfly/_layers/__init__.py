"""Modules whose weight is a butterfly matrix."""
