"""The signal that a rig plays."""
