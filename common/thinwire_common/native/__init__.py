"""Optional C kernels. Each has a NumPy twin at its call site, which serves where none was built."""
