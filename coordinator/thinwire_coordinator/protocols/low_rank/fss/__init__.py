"""Row coresets, the default under `rows`."""
