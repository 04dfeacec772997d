"""A TOML case file, checked without Firedrake, and the objects that it describes."""
