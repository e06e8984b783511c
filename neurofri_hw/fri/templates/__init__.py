"""The fits in time: the trace that the events imply, its template, and the search for its pulses."""
