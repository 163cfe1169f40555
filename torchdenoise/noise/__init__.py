"""Noise models, variance stabilisation and noise estimators."""
