"""The junction at t > 0, in pure JAX: drive tables, the Cayley step, the memory and the scan."""
