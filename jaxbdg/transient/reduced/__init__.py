"""The reduced method: a small model of what the drive reaches and the observables see, for large centers."""
