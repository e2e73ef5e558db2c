"""Private. Formulas, species and their linearisation. Knows no mesh."""
