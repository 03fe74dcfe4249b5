"""Kernels, their random features and test matrices: what servers and clients both compute."""
