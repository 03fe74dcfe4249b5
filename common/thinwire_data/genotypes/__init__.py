"""Genotypes, held at two bits a call."""
