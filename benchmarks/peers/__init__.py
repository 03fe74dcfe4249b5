"""thinwire beside other tools, on the same workloads in one run. docs/speed.md has the method."""
