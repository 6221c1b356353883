"""What is proved of an answer: the dual bound, conflicts, recession and confidence limits."""
