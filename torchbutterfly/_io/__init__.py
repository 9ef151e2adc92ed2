"""Files, and the libraries that save and open models."""
