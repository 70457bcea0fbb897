"""Planning and running: grids, the error estimate, chunks, devices and checkpoints."""
