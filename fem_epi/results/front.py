"""An outbreak that pushes its own front."""
