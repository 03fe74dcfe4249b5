"""The commands that run a task."""
