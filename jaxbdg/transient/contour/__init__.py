"""The contour method, whose few rows lie at complex energies. It is the usual choice. Start at `method`."""
