"""What every reader is written with: sources, frames, and the choice of columns."""
