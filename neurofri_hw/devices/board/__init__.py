"""The comparator board."""
