"""How many threads a process should compute with."""
