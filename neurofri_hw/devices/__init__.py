"""Live sources. Each delivers a batch, empty if need be, at least ten times a second."""
