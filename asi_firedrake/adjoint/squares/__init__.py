"""A misfit stated as a sum of squares, so that `invert` can see its residual."""
