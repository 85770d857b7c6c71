"""Studies over many settings: the sweep, the frontier and agreement between rewards."""
