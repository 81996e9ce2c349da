"""What the parts of the default method say to each other, and the types that they say it in."""
