"""The papers' sketching protocols, which make a fixed number of rounds."""
