"""The series from a camera's increments."""
