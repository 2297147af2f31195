"""Files: one format a module, runs from their columns and arrays, and systems from operators."""
