from jaxlqr.io.saved import load_features as load_features  # FORWARD
from jaxlqr.io.saved import save_features as save_features  # FORWARD
