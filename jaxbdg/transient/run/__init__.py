"""What it takes to carry out a run on real machines: tiles, devices, compiled programs, checkpoints and tracing."""
