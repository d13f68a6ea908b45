"""Random effects: what the rows hold of them, how their terms nest, and the space of their parameters."""
