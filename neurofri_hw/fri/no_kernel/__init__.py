"""Edges, splines and learned shapes, straight from the events."""
