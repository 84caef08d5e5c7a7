"""What a table means, whether it comes as text, Parquet, a workbook or a data frame."""
