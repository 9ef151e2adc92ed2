"""Compression guided by samples. `steps.py` has the steps, and `pipeline.py` the loop."""
