"""The penalties, each a weighted operator L_eps, and the weight that the noise gives them."""
