"""Finding, swapping and running the layers of other people's models."""
