"""Private. Spaces, boundary conditions and assembly: joins a model to a domain."""
