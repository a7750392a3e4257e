"""Users' files, in and out: tables, protocols, curves, imports, and a run's folder."""
