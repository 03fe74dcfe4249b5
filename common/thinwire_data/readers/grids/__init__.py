"""Variables over time and space, as NetCDF stores them."""
