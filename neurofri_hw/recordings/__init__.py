"""Files of events: a module or a folder for each format, and one table that lists them."""
