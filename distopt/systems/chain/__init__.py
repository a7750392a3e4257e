"""A colloidal chain that folds in two dimensions."""
