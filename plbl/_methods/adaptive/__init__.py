"""The default method. `docs/methods.md` explains it on one page."""

from plbl._methods.adaptive.method import AdaptiveLevel

__all__ = ["AdaptiveLevel"]
