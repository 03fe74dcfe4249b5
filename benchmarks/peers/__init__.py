"""thinwire beside other tools, in one run. docs/benchmarks/peers.md has the method."""
