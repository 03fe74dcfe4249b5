"""The steps of word embeddings."""
