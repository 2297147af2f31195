"""`Solution`, its text and its storage."""
