"""report.html: one file that works offline, in which a person judges a result and corrects it."""
