"""The method of single states, whose rows are levels or wave packets, without a Fermi sea. Start at `method`."""
