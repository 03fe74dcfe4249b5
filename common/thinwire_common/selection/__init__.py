"""Kernels of column selection and k-means that servers, coordinator and client all use."""
