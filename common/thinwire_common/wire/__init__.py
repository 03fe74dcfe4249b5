"""What travels between the parties: coded matrices, frames, envelopes, and their meter."""
