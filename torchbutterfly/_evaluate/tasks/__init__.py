"""What a model's output means, and so how two outputs are compared."""
