"""Each file here but `timing` is a script: run it as `python -m benchmarks.NAME`.

problems/   what the scripts solve
peers/      the solvers that they compare with
stress/     the search for false successes, with its own problems and judges
"""
