"""Integrals over random effects, at a cost that is linear in the rows."""
