"""Single cells by genes, as AnnData and 10x Genomics store them."""
