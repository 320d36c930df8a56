"""Users' signal files, in and out."""
