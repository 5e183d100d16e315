"""One call for each question, and its result."""
