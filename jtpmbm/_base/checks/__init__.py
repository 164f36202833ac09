"""What is checked of the user's input, and the errors and warnings that follow."""
