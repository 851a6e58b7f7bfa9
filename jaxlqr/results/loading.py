from jaxlqr.results.result import load_result as load_result  # FORWARD
