"""Results in the forms that other programs take. Each function works on plain tables."""
