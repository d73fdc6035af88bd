"""Results for people: tables in the terminal, CSV files, and self-contained HTML pages."""
