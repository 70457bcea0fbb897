"""The states method, whose rows are scattering states of real energy. Start at `method`."""
