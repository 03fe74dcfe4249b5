"""What a site does, and refuses to do, in a masked run."""
