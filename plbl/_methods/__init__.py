"""One file per algorithm; `base` says what they have in common."""
