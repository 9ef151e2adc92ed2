"""Shares the weights that may remain among the layers."""
