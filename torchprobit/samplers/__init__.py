"""Samplers of truncated multivariate normals: the E step."""
