"""The entry points: `Problem`, `solve` and `stabilize`."""
