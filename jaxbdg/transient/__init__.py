"""t > 0: the propagation of all occupied states under a drive, refined until a tolerance holds.

Read `step` and `memory` for one time step, `propagate` for a leg of them, and `execute` for a run. `method` says what
`states/` and `contour/` supply, and `control/` estimates their error and refines their `grids/`.
"""
