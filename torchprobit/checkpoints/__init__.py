"""Saving a fit as it goes, and going on from there."""
