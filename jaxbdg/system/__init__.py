"""What is simulated and what is observed: junctions, their leads, their Nambu form, and the bridge from kwant."""
