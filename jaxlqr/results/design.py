from jaxlqr.results.intervals import Design as Design  # FORWARD
