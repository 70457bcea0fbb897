"""The junction at t = 0, on the host: self-energies, bands, the energy mesh and the initial states."""
