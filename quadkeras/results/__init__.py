"""What follows from a fitted model: its proof, predictions, text and file."""
