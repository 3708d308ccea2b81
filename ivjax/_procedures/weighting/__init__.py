"""Weights over alternatives, and their weighted likelihood ratios."""
