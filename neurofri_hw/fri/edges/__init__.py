"""The edges of a light that a camera sees with no kernel: finding them, timing them, and their sizes."""
