"""Measurements of speed, scale and calibration. Run them with `python -m benchmarks`."""
