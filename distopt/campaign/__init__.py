"""The loop of sampling, fitting and optimizing, and the check of its answer."""
