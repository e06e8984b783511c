"""Rigs as tests, and calibration."""
