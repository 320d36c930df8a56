"""A reader for each file format. `onebit.files.opening` chooses among them."""
