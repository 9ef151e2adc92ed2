"""Compression of whole models."""
