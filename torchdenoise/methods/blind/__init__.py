"""Denoisers that estimate their own noise model."""
