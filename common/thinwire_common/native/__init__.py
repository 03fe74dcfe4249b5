"""Optional native code. Each routine has a NumPy twin at its call site, for where none is built."""
