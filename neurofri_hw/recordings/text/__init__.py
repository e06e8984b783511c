"""Text lists of events, and tables of numbers."""
