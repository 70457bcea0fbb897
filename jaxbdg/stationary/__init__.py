"""t = 0: the center between its leads, its bound and scattering states, thermal sums, and mean fields."""
