"""Tables with a row for each sample: text as any program saves it, and Parquet."""
