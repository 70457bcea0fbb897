"""Helpers that know no physics: arrays and tracers, checks of input, the machine's limits, files and progress bars."""
