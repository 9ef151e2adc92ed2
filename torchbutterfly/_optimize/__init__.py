"""The search for the fastest model that loses at most so many points."""
