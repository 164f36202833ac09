"""Tables in; files, pictures and the report out."""
