"""A factor model's scores, information and errors, at a cost linear in the number of outcomes."""
