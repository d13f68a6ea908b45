"""TensorBoard, progress and tables."""
