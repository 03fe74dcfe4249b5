"""What is done to a table before a task or a model sees it."""
