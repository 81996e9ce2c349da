"""Other solvers: those that the scripts run, and the recorded calls of those that they do not."""
