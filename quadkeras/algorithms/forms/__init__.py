"""The searches for a form's constants and its terms."""
