"""The rounds that come before a task's own: opening, matching, placing and scaling."""
