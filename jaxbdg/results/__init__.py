"""What comes back, and its files."""
