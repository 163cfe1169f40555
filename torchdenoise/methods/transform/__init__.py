"""Shrinkage of coefficients in a basis where images are sparse."""
