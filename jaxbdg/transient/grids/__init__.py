"""The time steps and the energy mesh of a run: how they are described, first chosen, and made finer."""
