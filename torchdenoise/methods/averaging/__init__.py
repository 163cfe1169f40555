"""Weighted averages of similar pixels or patches."""
