"""Formulas as trees: parsed from text, differentiated, bounded, evaluated and printed."""
