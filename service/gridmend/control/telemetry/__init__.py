"""Takes in reports from the field, and records switch positions, loads and data quality."""
