"""8-bit factors for a whole model."""
