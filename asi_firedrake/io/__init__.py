"""Readers and writers of models, observations, meshes and results."""
