"""Random effects: what the rows hold of them, and how their terms nest."""
