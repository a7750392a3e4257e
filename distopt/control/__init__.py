"""Optimal control of any model. Nothing here simulates, stores or starts processes."""
