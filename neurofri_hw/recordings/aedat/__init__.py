"""AEDAT files, versions 1 to 4."""
