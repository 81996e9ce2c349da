"""Derivatives of a finished solve."""

from plbl._driver import solve

__all__ = ["solve"]
