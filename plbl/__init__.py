"""Bundle-level methods for nonsmooth minimisation in JAX."""
