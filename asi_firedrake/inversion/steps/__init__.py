"""Steps on misfit + penalty: quasi-Newton or Gauss-Newton, in the directions handed to them."""
