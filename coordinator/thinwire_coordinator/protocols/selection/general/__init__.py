"""The parts of general NMF."""
