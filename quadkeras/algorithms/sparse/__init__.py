"""Finding the few terms that the data support."""
