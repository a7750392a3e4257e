"""The plain values that flow through a campaign: requests, plans, counts and results."""
