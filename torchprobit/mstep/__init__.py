"""Maximisers of Q: the M step."""
