"""What was right in a release must still be right."""
