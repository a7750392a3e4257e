"""Users' files, in and out: tables, protocols, curves, exports, and a run's folder."""
