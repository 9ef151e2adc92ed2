"""Removes the channels that compression has dropped."""
