"""Starting runs on a cluster, local or remote, and what they return."""
