"""Finding, running and swapping a model's layers."""
