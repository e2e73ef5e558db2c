"""The full nonlinear system: time stepping and periodic states."""
