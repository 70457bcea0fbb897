"""The public functions that compute: each checks its arguments, and hands on."""
