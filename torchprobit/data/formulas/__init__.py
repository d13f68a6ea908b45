"""From a formula's text to its equations, and from their terms to columns of numbers."""
