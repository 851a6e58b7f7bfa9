"""`Cancelling`, and its fit of a force."""
