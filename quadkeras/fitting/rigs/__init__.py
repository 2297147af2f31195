"""Models of rigs: a stable linear part, and nonlinear terms that saturate beyond the data."""
