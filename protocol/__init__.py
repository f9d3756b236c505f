"""What both sides agree on: the study plan, messages, identities, secure sums and errors."""
