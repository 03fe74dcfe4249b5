"""A run's states, its driver, its journal, and where runs are kept."""
