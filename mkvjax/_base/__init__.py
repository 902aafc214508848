"""Numbers, errors, pytrees and tracing, with no word of SDEs."""
