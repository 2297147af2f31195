"""Forms: equations with unknown constants, and their fit by least squares over windows."""
