"""The junction at t > 0. `leg` is the way in: the blocks' matrices, the scan over them, and the readout."""
