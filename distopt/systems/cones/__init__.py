"""Conical subunits that assemble into a capsid around a nanoparticle."""
