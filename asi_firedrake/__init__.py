"""Adaptive spectral inversion on Firedrake, pyadjoint and SLEPc."""

__version__ = "0.1.0"
