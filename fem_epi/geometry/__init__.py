"""Private. Shapes, outlines, mesh files and the motion. Knows no disease."""
