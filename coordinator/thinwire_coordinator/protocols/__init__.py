"""Protocols: generators of rounds. They use no network, clock or disk."""
