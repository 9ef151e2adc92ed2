"""Runs batches through a model and observes its layers, for every tool that takes samples."""
