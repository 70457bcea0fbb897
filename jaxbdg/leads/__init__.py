"""A semi-infinite lead as the center sees it: its self-energy Σ(z), its bands, its end states, and fits of Σ."""
