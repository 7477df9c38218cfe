"""Reading files, and showing results: tables, plots and the command line."""
