"""Butterfly matrices: factorizing, certifying and multiplying."""
