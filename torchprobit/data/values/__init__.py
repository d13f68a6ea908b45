"""What the text in a cell stands for: a number, a date, a word, or a place in an order."""
