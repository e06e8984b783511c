"""Edges, pulses and learned shapes, straight from the events."""
