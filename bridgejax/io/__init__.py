"""Reading tables and saved results."""
