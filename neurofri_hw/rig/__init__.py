"""The rig file: its keys, their units, loading, and the plan that it makes."""
