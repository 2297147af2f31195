"""The stability classes, one a file, and what they share."""
