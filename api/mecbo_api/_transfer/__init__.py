"""A whole deployment as one file."""
