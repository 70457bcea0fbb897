"""The first grids, the estimate of their error, and the one loop that refines them into a plan."""
