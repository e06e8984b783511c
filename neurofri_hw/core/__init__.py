"""What every other folder shares: events, sources, results, errors, compiling and threads."""
