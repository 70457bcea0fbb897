"""From users' pulses to the table of numbers that the propagation reads, one row a step."""
