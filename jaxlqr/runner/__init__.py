"""The hosts around the compiled loop: they check input, cut work into chunks, and show progress."""
