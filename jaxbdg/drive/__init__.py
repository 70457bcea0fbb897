"""From the user's pulses to a table of factors, and the Hamiltonian and the observables as entries times those."""
