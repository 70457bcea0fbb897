"""What is simulated: junctions, leads, their Nambu form and the checks of input."""
