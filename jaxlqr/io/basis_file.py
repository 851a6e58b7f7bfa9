from jaxlqr.io.saved import load_basis as load_basis  # FORWARD
from jaxlqr.io.saved import save_basis as save_basis  # FORWARD
