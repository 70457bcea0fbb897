"""The mean current from one driven lead, as a flux along the ladder of its Andreev reflections."""
