"""The paper's studies. Each is a callable that takes a folder and a seed, writes its files and returns its table."""
