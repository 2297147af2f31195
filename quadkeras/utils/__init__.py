"""Small helpers that know nothing of systems or data."""
