"""What a model's output means, and how far two outputs are apart."""
