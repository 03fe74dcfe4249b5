"""Tables with named columns: CSV, workbooks and Parquet."""
