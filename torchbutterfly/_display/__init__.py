"""Text and figures for people to read."""
