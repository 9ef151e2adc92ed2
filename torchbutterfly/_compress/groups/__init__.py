"""Pruning groups: channels that can be dropped from several layers at once."""
