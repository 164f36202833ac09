"""From a table and a model to a result."""
