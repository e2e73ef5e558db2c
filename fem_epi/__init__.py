"""Epidemics on habitats that grow and shrink with the seasons."""
