"""From local models at nodes to a model over the feasibility set."""
