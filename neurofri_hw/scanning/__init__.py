"""Finding lights, and a rig for them."""
