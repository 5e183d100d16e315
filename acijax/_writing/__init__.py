"""Records, results and models as tables and files."""
