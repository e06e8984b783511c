"""The eDVS4337 serial camera."""
