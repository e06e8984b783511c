"""Pulses of a known shape among clutter, fitted in time to the levels that events give and that silences allow."""
