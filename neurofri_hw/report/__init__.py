"""Results as tables, files, pictures and a live page."""
