"""Runs whole transformer blocks as one call of the kernel."""
