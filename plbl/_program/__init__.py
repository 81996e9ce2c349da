"""The objective as one graph (`graph`), and the passes over it: `gradients` and `convexity`."""
