"""Junctions from finalised kwant systems. kwant itself is never imported."""
