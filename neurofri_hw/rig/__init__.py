"""Rig files, and what they set in motion: sources, stimuli, calibration, pass or fail."""
