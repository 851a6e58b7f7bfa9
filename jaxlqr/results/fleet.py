from jaxlqr.results.result import FleetResult as FleetResult  # FORWARD
