"""Ways to fix the scale that the likelihood leaves free."""
