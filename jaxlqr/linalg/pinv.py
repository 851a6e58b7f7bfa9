from jaxlqr.linalg.semidefinite import psd_pinv as psd_pinv  # FORWARD
