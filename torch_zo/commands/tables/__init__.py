"""Users' tables: CSV, TSV, JSON, Parquet and xlsx. A cell is read as it was written."""
