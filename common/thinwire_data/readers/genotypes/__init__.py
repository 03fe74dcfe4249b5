"""People by variants, as PLINK and VCF store them."""
