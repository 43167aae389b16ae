"""Users' CSV, TSV and JSON Lines files. A cell is read as it was written."""
