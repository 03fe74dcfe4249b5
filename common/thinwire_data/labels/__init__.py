"""How a label is spelled, and how names and rows are matched."""
