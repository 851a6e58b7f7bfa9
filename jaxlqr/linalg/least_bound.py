from jaxlqr.linalg.robust import RobustSolution as RobustSolution  # FORWARD
from jaxlqr.linalg.robust import SpectralBounds as SpectralBounds  # FORWARD
