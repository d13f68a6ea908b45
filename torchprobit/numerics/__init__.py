"""Stateless tail-safe functions and small linear algebra."""
