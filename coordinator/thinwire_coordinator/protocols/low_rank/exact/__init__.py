"""The protocols that can reach working precision."""
