"""One turn of a solve, and the loops around it: compiled, in Python, or the caller's own."""
