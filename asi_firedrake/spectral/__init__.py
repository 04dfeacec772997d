"""The adaptive spectral decomposition, and the control that searches it."""
