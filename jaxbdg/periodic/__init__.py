"""t = ∞: the state that a periodic drive leaves.

There are two methods. `ladder` gives the mean current from one driven lead, quickly and with all its digits.
`sidebands` gives every observable under every drive. Each has one integrand over energy, which serves NumPy and JAX.
The host plans with plain numbers, and `mesh` integrates on that plan with traced ones.
"""
