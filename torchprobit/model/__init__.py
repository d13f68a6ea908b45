"""The model apart from any engine: designs, boxes, parameters and sufficient statistics."""
