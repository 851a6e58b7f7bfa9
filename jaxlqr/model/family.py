from jaxlqr.model.least_squares import basis_curvature as basis_curvature  # FORWARD
from jaxlqr.model.least_squares import weight_curvature as weight_curvature  # FORWARD
