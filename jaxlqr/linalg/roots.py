from jaxlqr.linalg.semidefinite import psd_root as psd_root  # FORWARD
from jaxlqr.linalg.semidefinite import safe_sqrt as safe_sqrt  # FORWARD
