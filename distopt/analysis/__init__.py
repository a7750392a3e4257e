"""What a model says beyond the best protocol: fluxes, pathways, scans, and fits to a curve."""
