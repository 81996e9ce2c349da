"""The problems that the scripts and the tests solve, each with an optimum from elsewhere."""
