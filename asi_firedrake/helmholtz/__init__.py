"""Time-harmonic waves: forms, surveys, the many-source solve and the misfit."""
