"""Carries out runs, leg by leg: sizes, devices, checkpoints and progress."""
