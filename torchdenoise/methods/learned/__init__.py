"""Estimators whose prior comes from other images."""
