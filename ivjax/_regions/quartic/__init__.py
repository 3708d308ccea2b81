"""Invariant regions whose boundary on each line is the roots of one quartic."""
