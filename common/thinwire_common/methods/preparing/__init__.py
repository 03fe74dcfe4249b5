"""How values are prepared, as every party describes it."""
