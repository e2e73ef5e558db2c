"""Private. Mesh error, sensitivities, risk maps, thresholds and sweeps."""
