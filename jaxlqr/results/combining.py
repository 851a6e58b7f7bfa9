from jaxlqr.results.comparisons import combine as combine  # FORWARD
