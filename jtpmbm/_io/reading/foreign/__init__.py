"""Other programs' formats, each turned into a plain table."""
