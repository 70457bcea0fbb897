"""How a junction at rest answers a weak bias, and how its currents fluctuate."""
