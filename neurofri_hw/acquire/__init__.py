"""Opening a source, emulated or real, and capturing it."""
