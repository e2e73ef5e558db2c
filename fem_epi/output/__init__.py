"""Private. VTK, tables, pictures and animations. Solves nothing."""
