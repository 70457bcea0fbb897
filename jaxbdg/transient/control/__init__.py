"""The promise of the tolerance: the estimate of the error, the refinement, and the plan that it ends in."""
