"""From stored trajectories to a fitted model, its intervals and its checks."""
