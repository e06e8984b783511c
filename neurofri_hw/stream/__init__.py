"""From batches of events to a result for each window."""
