"""From frames, dates and formulas to clean arrays, once."""
