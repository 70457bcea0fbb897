"""t = ∞: the state that a drive of constants and sines leaves, from the sidebands of its scattering states."""
