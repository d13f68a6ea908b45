"""What a fitted model says about the rows of a table: probabilities, draws and marginal effects."""
